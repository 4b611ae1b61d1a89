function serve_dynare(file, moments)
% Answers each of talweg's calls by running a .mod file afresh, with the call's values in place of the file's own.
% You need not edit this file. Dynare must be on the path of MATLAB or Octave.
%
% Dynare translates a .mod file into a script. That is done once. A call runs a copy of the script, which puts the
% call's values back after each statement, so that all that the file computes from them follows.
    global M_
    [folder, name, extension] = fileparts(fullfile(getenv('TALWEG_FOLDER'), file));
    [declarations, statements] = translated(folder, name, extension);
    write('talweg_declarations.m', declarations);
    write('talweg_statements.m', with_values_held(statements));
    addpath(folder);  % ahead of Dynare's own functions, as when you run it there
    rehash;  % or Octave would prefer what an earlier run of Dynare has left there
    evalin('base', 'talweg_declarations');
    declared = M_;
    clear('global');
    serve(@(p) solve(places(p, declared), moments));
end

function [declarations, statements] = translated(folder, name, extension)
% Dynare writes beside the .mod file, so each worker has a copy of it, and of the files that it names in quotes.
    source = read(fullfile(folder, [name extension]));
    for named = [{[name extension]}, regexp(ascii(source), '(?<='')[\w .-]+(?='')', 'match')]
        if isfile(fullfile(folder, named{1}))
            write(named{1}, read(fullfile(folder, named{1})));
        end
    end
    % This hook stops Dynare before it runs the script: the file's own values may be missing, or have no solution.
    mkdir(fullfile(name, 'hooks'));
    write(fullfile(name, 'hooks', 'postprocessing.m'), 'error(''talweg:translated'', ''see above'');');
    options = {'noclearall', 'nolog', 'nograph', 'nointeractive', ['-I' folder]};
    said = evalc('try, dynare([name extension], options{:}); catch failure, disp(failure.message); end');
    script = fullfile(pwd, ['+' name], 'driver.m');
    if ~isfile(script)
        said = regexprep(ascii(said), {'^.*?ERROR:? *', 'see above', '\s+'}, {'', '', ' '});
        error('Dynare cannot read %s%s: %s', name, extension, said);
    end
    steady = fullfile(['+' name], 'steadystate.m');
    if isfile(fullfile(folder, steady)) && ~isfile(fullfile(pwd, steady))
        error('Dynare would use the steady state of an earlier version of %s%s; delete the folder +%s', name, extension, name);
    end
    script = read(script);
    last = regexp(ascii(script), '\nM_\.params = NaN[^\n]*\n', 'end', 'once');
    declarations = script(1:last);
    statements = script(last + 1:end);
end

function script = with_values_held(statements)
    ends = [0, find(statements == newline)];
    script = holding(false);
    depth = 0;  % of open brackets
    for i = 2:numel(ends)
        line = statements(ends(i - 1) + 1:ends(i));
        if ~isempty(regexp(ascii(line), '^options_\.nograph = false|^ *save\(\[M_\.dname .*_results\.mat', 'once'))
            continue  % nobody would see the graphs, or load the results
        end
        code = strtrim(regexprep(ascii(line), '(?<![\w)\]}.''])''([^'']|'''')*''|"[^"]*"|%.*', ''));
        depth = depth + sum(ismember(code, '([{')) - sum(ismember(code, ')]}'));
        script = [script line];
        if depth > 0 || ~isempty(regexp(code, '^$|^switch\>|\.\.\.', 'once'))
            continue  % no statement ends here
        end
        if strncmp(code, '[info, oo_', 10)  % with noprint, Dynare goes on after a failure
            script = [script 'if info(1), error(''%s'', get_error_message(info, options_)); end' newline];
        end
        solves = ~isempty(regexp(code, '^(steady|perfect_foresight_\w+)\>|\(.*\<options_\>[,)]', 'once'));
        script = [script holding(solves)];
    end
end

function line = holding(solves)
    line = sprintf('feval(getappdata(0, ''talweg''), %d);\n', solves);
end

function sent = places(p, M)
% The names and values of a call, and where they go in M_.params and in M_.Sigma_e.
    sent.names = fieldnames(p);
    values = struct2cell(p);
    [is_parameter, parameter] = ismember(sent.names, M.param_names);
    [is_shock, shock] = ismember(sent.names, strcat('stderr_', M.exo_names));
    for i = find(~is_parameter & ~is_shock)'
        error('%s is not among the parameters of %s.mod; declare it there', sent.names{i}, M.fname);
    end
    for i = find(~cellfun(@(value) isscalar(value) && (isnumeric(value) || islogical(value)) && ~isnan(value), values))'
        error('%s must be one number, as all parameters are in Dynare', sent.names{i});
    end
    values = cellfun(@double, values);
    sent.names = [sent.names(is_parameter); sent.names(~is_parameter)];
    sent.parameters = parameter(is_parameter);
    sent.values = values(is_parameter);
    sent.shocks = (shock(~is_parameter) - 1) * (M.exo_nbr + 1) + 1;  % on the diagonal
    sent.variances = values(~is_parameter) .^ 2;
end

function hold_values(sent, solves)
% Puts the call's values back after a statement, unless other values have been, or are meant to be, solved for.
    global M_ oo_
    changed = [M_.params(sent.parameters) ~= sent.values; M_.Sigma_e(sent.shocks) ~= sent.variances];
    if any(changed)
        name = sent.names{find(changed, 1)};
        if solves
            error('%s.mod computes %s itself, as with its steady state; remove it there, or from the config', M_.fname, name);
        elseif oo_.gui.ran_stoch_simul || oo_.gui.ran_perfect_foresight
            error('%s.mod changes %s after it has solved the model; remove that change, or give it a parameter of its own', ...
                M_.fname, name);
        end
        M_.params(sent.parameters) = sent.values;
        M_.Sigma_e(sent.shocks) = sent.variances;
    end
    for i = 1:numel(sent.values)  % the file's lines of MATLAB know the parameters as variables
        assignin('base', sent.names{i}, sent.values(i));
    end
end

function answer = solve(sent, moments)
    setappdata(0, 'talweg', @(solves) hold_values(sent, solves));
    evalin('base', 'clear; talweg_declarations; talweg_statements');
    hold_values(sent, true);
    global M_ oo_
    if isfield(oo_, 'deterministic_simulation') && ~oo_.deterministic_simulation.status
        error('Dynare found no perfect-foresight solution');
    end
    answer = moments(oo_, M_);
end

function text = ascii(text)
% Octave's regexp refuses a text that is not UTF-8.
    text(double(text) > 127) = '?';
end

function text = read(path)
    file = fopen(path, 'r');
    if file < 0
        error('cannot read %s', path);
    end
    text = char(fread(file)');
    fclose(file);
end

function write(path, text)
    file = fopen(path, 'w');
    fwrite(file, uint8(text));
    fclose(file);
end

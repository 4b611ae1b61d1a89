function serve_dynare(file, moments)
% Runs Dynare on a .mod file once, and then repeats its stoch_simul for each of talweg's calls.
% You need not edit this file. Dynare must be on the path of MATLAB or Octave.
    global M_ options_ oo_
    % Dynare writes beside the .mod file, so each worker runs a copy in a folder of its own.
    [folder, name, extension] = fileparts(fullfile(getenv('TALWEG_FOLDER'), file));
    addpath(folder);
    copy = fopen([name extension], 'w');
    fwrite(copy, fileread(fullfile(folder, [name extension])));
    fclose(copy);
    dynare([name extension], 'noclearall', 'nolog', ['-I' folder]);
    if ~evalin('base', 'exist(''var_list_'', ''var'')')
        error('%s has no stoch_simul; end it with one', file);
    end
    variables = evalin('base', 'var_list_');
    options_.noprint = true;
    options_.nograph = true;
    % Every call starts from these copies, so that none depends on the one before.
    [M, options, oo] = deal(M_, options_, oo_);
    serve(@(p) solve(p, M, options, oo, variables, moments));
end

function answer = solve(p, M, options, oo, variables, moments)
    global M_ options_ oo_
    [M_, options_, oo_] = deal(M, options, oo);
    for field = fieldnames(p)'
        name = field{1};
        parameter = strcmp(M_.param_names, name);
        shock = strcmp(strcat('stderr_', M_.exo_names), name);
        if any(parameter)
            M_.params(parameter) = p.(name);
        elseif any(shock)
            sd = sqrt(diag(M_.Sigma_e));
            sd(shock) = p.(name);
            M_.Sigma_e = M_.Correlation_matrix .* (sd * sd');
        else
            error('%s is not among the parameters of %s.mod; declare it there', name, M_.fname);
        end
    end
    set_dynare_seed('default');  % the same draws in every call, if the moments are simulated
    [info, oo_, options_, M_] = stoch_simul(M_, options_, oo_, variables);
    if info(1)
        error('%s', get_error_message(info, options_));
    end
    answer = moments(oo_, M_);
end

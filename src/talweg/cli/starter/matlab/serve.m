function serve(model)
% Answers talweg's calls with model(p), until the input ends. You need not edit this file.
% Each call is a line of JSON. The answer is a line "talweg: <JSON>" or "talweg: error <message>".
    if exist(fullfile(pwd, 'parameters.json'), 'file')  % without persistent, the one call is in this file
        respond(model, fileread('parameters.json'));
        return
    end
    if exist('OCTAVE_VERSION', 'builtin')
        next = @() fscanf(stdin, ' %[^\n]', 'C');  % fgetl would wait for the line after
    else
        reader = java.io.BufferedReader(java.io.InputStreamReader(java.lang.System.in));
        next = @() char(reader.readLine());
    end
    line = next();
    while ~isempty(line)
        respond(model, line);
        line = next();
    end
end

function respond(model, line)
    rng(1);  % the same draws in every call
    try
        answer = to_json(model(jsondecode(line)));
    catch failure
        answer = ['error ' regexprep(failure.message, '\s+', ' ')];
        for frame = failure.stack(:)'
            fprintf('  in %s at line %d\n', frame.name, frame.line);
        end
    end
    fprintf('\ntalweg: %s\n', answer);
    if exist('OCTAVE_VERSION', 'builtin')
        fflush(stdout);
    end
end

function text = to_json(value)
% With all the digits, which jsonencode would round. A matrix goes row by row.
    if isstruct(value)
        parts = cellfun(@(name) ['"' name '":' to_json(value.(name))], fieldnames(value), 'UniformOutput', false);
        text = ['{' strjoin(parts', ',') '}'];
    elseif ~isnumeric(value) && ~islogical(value)
        text = jsonencode(value);
    elseif isvector(value) || isempty(value)
        value = full(double(value));
        value(imag(value) ~= 0) = NaN;
        text = sprintf('%.17g,', real(value));
        text = ['[' text(1:end - 1) ']'];
    else
        shape = size(value);
        row = @(i) to_json(reshape(value(i, :), [shape(2:end) 1]));
        text = ['[' strjoin(arrayfun(row, 1:shape(1), 'UniformOutput', false), ',') ']'];
    end
end

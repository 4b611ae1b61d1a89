function serve(model)
% Answers talweg's calls with model(p), until the input ends. You need not edit this file.
% Each call is a line of JSON. The answer is a line "talweg: <JSON>" or "talweg: error <message>".
    threads = str2double(getenv('OMP_NUM_THREADS'));  % MATLAB does not read it by itself
    if ~is_octave() && threads >= 1
        maxNumCompThreads(threads);
    end
    start.folder = pwd;
    start.names = who('global');
    start.values = cellfun(@global_value, start.names, 'UniformOutput', false);
    if exist(fullfile(pwd, 'parameters.json'), 'file')  % without persistent, the one call is in this file
        respond(model, fileread('parameters.json'), start);
        return
    end
    line = next_line();
    while ~isempty(line)
        respond(model, line, start);
        line = next_line();
    end
end

function yes = is_octave()
    yes = exist('OCTAVE_VERSION', 'builtin') > 0;
end

function line = next_line()
% Reads no further than the line's end, as fgetl would: the next line comes only after the answer.
    if is_octave()
        line = fscanf(stdin, ' %[^\n]', 'C');
    elseif ispc
        line = char(System.Console.ReadLine());
    else
        file = fopen('/dev/stdin', 'r');  % for each line, since the model may close all files
        line = '';
        byte = fread(file, 1);
        while ~isempty(byte) && byte ~= 10
            line(end + 1) = char(byte);
            byte = fread(file, 1);
        end
        fclose(file);
    end
end

function respond(model, line, start)
    restore(start);
    try
        answer = to_json(model(from_json(line)));
    catch failure
        answer = ['error ' strjoin(strsplit(strtrim(failure.message)), ' ')];
        for frame = failure.stack(:)'
            fprintf('  in %s at line %d\n', frame.name, frame.line);
        end
    end
    fprintf('\ntalweg: %s\n', answer);
    if is_octave()
        fflush(stdout);
    end
end

function restore(start)
% Every call finds the same folder, global variables and random draws.
    if ~strcmp(pwd, start.folder)
        cd(start.folder);
    end
    clear('global');
    cellfun(@set_global, start.names, start.values);
    rng(1, 'twister');
    if is_octave()  % where these have generators of their own
        rande('state', 2);
        randg('state', 3);
        randp('state', 4);
    end
end

function value_ = global_value(name_)
    eval(['global ' name_ '; value_ = ' name_ ';']);
end

function set_global(name_, value_)
    eval(['global ' name_ '; ' name_ ' = value_;']);
end

function value = from_json(line)
% Gives the shapes that jsondecode gives, but changes no name and no last digit.
    text = '"(?:[^"\\]++|\\.)*+"';
    numbers = '\[(?:[-+.,\de ]++|NaN|Infinity|null)*+\]';
    value = parsed(regexp(line, [text '|' numbers '|[\[\]{}]|[^\[\]{}:,"\s]+'], 'match'), 1);
end

function [value, at, shape] = parsed(tokens, at)
% The value that begins at a token, the place after it, and its size along each level of brackets.
    token = tokens{at};
    at = at + 1;
    shape = [];
    switch token
        case '{'
            value = struct();
            while ~strcmp(tokens{at}, '}')
                name = jsondecode(tokens{at});
                [item, at] = parsed(tokens, at + 1);
                value.(name) = item;
            end
            at = at + 1;
        case '['
            [items, shapes] = deal({});
            while ~strcmp(tokens{at}, ']')
                [items{end + 1, 1}, at, shapes{end + 1}] = parsed(tokens, at);
            end
            at = at + 1;
            [value, shape] = joined(items, shapes);
        otherwise
            if any(token(1) == '"tfn')  % a text, true, false or null
                value = jsondecode(token);
            else
                value = sscanf(regexprep(token, {'[\[\],]', 'Infinity', 'null'}, {' ', 'Inf', 'NaN'}), '%f');
                shape = numel(value) * ones(double(token(1) == '['));  % none for a bare number
            end
    end
end

function [value, shape] = joined(items, shapes)
% Rows of one shape make a matrix or an array, and structs with the same fields a struct array.
    value = items;
    shape = [numel(items) shapes{1}];
    first = items{1};
    if ischar(first) || iscell(first) || ~all(cellfun('isclass', items, class(first))) || ~isequal(shapes{1}, shapes{:})
        return
    end
    if ~isstruct(first) || all(cellfun(@(item) isequal(fieldnames(item), fieldnames(first)), items))
        rows = cellfun(@(item) reshape(item, 1, []), items, 'UniformOutput', false);
        value = reshape(vertcat(rows{:}), [shape 1]);
    end
end

function text = to_json(value)
% With all the digits, which jsonencode would round. A matrix goes row by row.
    if isa(value, 'containers.Map')
        text = to_object(cellfun(@num2str, keys(value), 'UniformOutput', false), values(value));
    elseif isstruct(value) && isscalar(value)
        text = to_object(fieldnames(value), struct2cell(value));
    elseif ischar(value) || isstring(value)
        text = jsonencode(value);
    elseif ~(isnumeric(value) || islogical(value) || iscell(value) || isstruct(value))
        text = jsonencode(['a ' class(value)]);  % no moment, and no failure unless a target names it
    elseif ~isvector(value) && ~isempty(value)
        shape = size(value);
        text = to_json(arrayfun(@(i) {reshape(value(i, :), [shape(2:end) 1])}, 1:shape(1)));
    elseif isstruct(value)
        text = to_json(num2cell(value));
    elseif iscell(value)
        text = ['[' strjoin(cellfun(@to_json, value(:)', 'UniformOutput', false), ',') ']'];
    else
        value = full(double(value));
        value(imag(value) ~= 0) = NaN;
        text = sprintf('%.17g,', real(value));
        text = ['[' text(1:end - 1) ']'];
    end
end

function text = to_object(names, items)
    parts = cellfun(@(name, item) [jsonencode(name) ':' to_json(item)], names, items, 'UniformOutput', false);
    text = ['{' strjoin(parts(:)', ',') '}'];
end

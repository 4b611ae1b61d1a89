# Answers talweg's calls with model(p) of the file that it is given, until the input ends. You need not edit this file.
# Each call is a line of JSON. The answer is a line "talweg: <JSON>" or "talweg: error <message>".
module Talweg

Base.Experimental.@compiler_options optimize = 0 infer = false  # for this module alone, so that it starts sooner
using Random

const TOKEN = r"\"(?:[^\"\\]++|\\.)*+\"|[][{}]|[^][{}:,\"\s]+"
const WORDS = Dict("true" => true, "false" => false, "null" => nothing)
const OUTPUT = stdout  # which the model may redirect

from_json(line) = value!([String(token.match) for token in eachmatch(TOKEN, line)])

function value!(tokens)
    token = popfirst!(tokens)
    token[1] == '"' && return unescaped(chop(token; head=1))
    haskey(WORDS, token) && return WORDS[token]
    token in ("{", "[") || return something(tryparse(Int, token), parse(Float64, token))
    names, items = Symbol[], Any[]
    while !(tokens[1] in ("}", "]"))
        token == "{" && push!(names, Symbol(value!(tokens)))
        push!(items, value!(tokens))
    end
    popfirst!(tokens)
    return token == "{" ? NamedTuple{Tuple(names)}(Tuple(items)) : joined(items)
end

function unescaped(text)
    utf16(piece) = transcode(String, [parse(UInt16, code; base=16) for code in split(piece, "\\u")[2:end]])
    return replace(text, r"(\\u....)+|\\." => piece -> piece[2] == 'u' ? utf16(piece) : unescape_string(piece))
end

"Numbers make a vector, and rows of one shape a matrix or an array."
function joined(items)
    isempty(items) && return Float64[]
    all(item -> item isa Number, items) && return convert(Vector{mapreduce(typeof, promote_type, items)}, items)
    all(item -> item isa Array{<:Number} && size(item) == size(items[1]), items) || return map(identity, items)
    return reduce(vcat, [reshape(item, 1, size(item)...) for item in items])
end

# With all the digits. A matrix goes row by row.
to_json(x::Real) = string(Float64(x))
to_json(x::Complex) = to_json(isreal(x) ? real(x) : NaN)
to_json(::Union{Missing,Nothing}) = "null"
to_json(x::Union{AbstractVector,Tuple}) = "[" * join(map(to_json, x), ",") * "]"
to_json(x::AbstractArray{<:Any,0}) = to_json(x[])
to_json(x::AbstractVector{<:Pair}) = to_object(x)
to_json(x::AbstractArray) = to_json(collect(eachslice(x; dims=1)))
to_json(x::Union{AbstractDict,NamedTuple}) = to_object(pairs(x))
to_json(x::Dict) = to_object(sort(collect(x); by=((k, _),) -> k isa Real ? (k, "") : (Inf, string(k))))  # it has no order
to_json(x) = quoted(x)
to_object(entries) = "{" * join((quoted(k) * ":" * to_json(v) for (k, v) in entries), ",") * "}"
quoted(x) = "\"" * replace(replace(string(x), r"[\"\\]" => s"\\\0"), r"[[:cntrl:]]" => " ") * "\""

function answer(model, line)
    try
        return to_json(model(from_json(line)))
    catch failure
        return "error " * replace(sprint(showerror, failure), r"\s+" => " ")
    end
end

"Runs the model's file in its own folder, with the packages of the project beside the config."
function load(file)
    project = joinpath(get(ENV, "TALWEG_FOLDER", pwd()), "Project.toml")
    if isfile(project) && Base.ACTIVE_PROJECT[] === nothing
        Base.ACTIVE_PROJECT[] = project
    end
    Random.seed!(1)  # the same draws in every worker
    cd(() -> Base.include(Main, file), dirname(file))
end

"Gives a function that puts back the global variables, the random state and the folder."
function remembered()
    variables = [name => getfield(Main, name) for name in names(Main; all=true) if isdefined(Main, name) && !isconst(Main, name)]
    random, folder = copy(Random.default_rng()), pwd()
    return function ()
        for (name, value) in variables
            getfield(Main, name) === value || Core.eval(Main, :($name = $(QuoteNode(value))))
        end
        copy!(Random.default_rng(), random)
        cd(folder)
    end
end

function serve(model)
    restore = remembered()
    if isfile("first_call.json")  # compile during the start-up, which does not count against the timeout
        answer(p -> (precompile(model, (typeof(p),)); p), read("first_call.json", String))
    end
    for line in eachline(isfile("parameters.json") ? "parameters.json" : stdin)  # the file, unless persistent
        restore()
        print(OUTPUT, "\ntalweg: ", answer(model, line), "\n")
        flush(OUTPUT)
    end
end

end

Talweg.load(abspath(ARGS[1]))
Talweg.serve(model)

# Answers talweg's calls with model(p) of the file that it is given, until the input ends. You need not edit this file.
# Each call is a line of JSON. The answer is a line "talweg: <JSON>" or "talweg: error <message>".
source(commandArgs(trailingOnly = TRUE)[1], chdir = TRUE)

local({
  unescaped <- function(token) {
    text <- substr(token, 2, nchar(token) - 1)
    pieces <- regmatches(text, gregexpr("\\\\u....|\\\\.|.", text, perl = TRUE))[[1]]
    controls <- c(b = 8L, f = 12L, n = 10L, r = 13L, t = 9L)
    codes <- vapply(pieces, function(piece) {
      last <- substring(piece, nchar(piece))
      if (nchar(piece) == 6) strtoi(substring(piece, 3), 16L)
      else if (nchar(piece) == 2 && last %in% names(controls)) controls[[last]]
      else utf8ToInt(last)
    }, 0L)
    intToUtf8(codes, allow_surrogate_pairs = TRUE)
  }

  # Numbers make a vector, and rows of one shape a matrix or an array.
  joined <- function(items) {
    alike <- length(unique(lapply(items, function(item) list(mode(item), length(item), dim(item))))) == 1
    if (!alike || !is.atomic(items[[1]]) || is.null(items[[1]])) return(items)
    if (length(items[[1]]) == 1) return(unlist(items))
    shape <- if (is.null(dim(items[[1]]))) length(items[[1]]) else dim(items[[1]])
    array(do.call(rbind, lapply(items, c)), c(length(items), shape))
  }

  from_json <- function(line) {
    tokens <- regmatches(line, gregexpr('"(?:[^"\\\\]++|\\\\.)*+"|[][{}]|[^][{}:,"\\s]+', line, perl = TRUE))[[1]]
    at <- 0
    value <- function() {
      token <- tokens[at <<- at + 1]
      if (startsWith(token, '"')) return(unescaped(token))
      if (!token %in% c("{", "[")) return(switch(token, true = TRUE, false = FALSE, null = NULL, as.numeric(token)))
      items <- list()
      while (!tokens[at + 1] %in% c("}", "]")) {
        key <- if (token == "{") value() else length(items) + 1
        items[key] <- list(value())
      }
      at <<- at + 1
      if (token == "{") items else joined(items)
    }
    value()
  }

  quoted <- function(text) sprintf('"%s"', gsub("[[:cntrl:]]", " ", gsub('(["\\\\])', "\\\\\\1", enc2utf8(text))))

  # With all the digits. A matrix goes row by row. Only the outermost names count.
  to_json <- function(x, top = FALSE) {
    if (top && !is.null(names(x))) {
      return(sprintf("{%s}", paste0(quoted(names(x)), ":", vapply(x, to_json, ""), collapse = ",")))
    }
    parts <- if (is.list(x)) vapply(x, to_json, "")
      else if (length(dim(x)) > 1) apply(x, 1, to_json)
      else if (is.numeric(x) || is.logical(x)) sprintf("%.17g", as.double(x))
      else quoted(as.character(x))
    sprintf("[%s]", paste(parts, collapse = ","))
  }

  input <- file(if (file.exists("parameters.json")) "parameters.json" else "stdin", "r")  # the file, unless persistent
  while (length(line <- readLines(input, 1, encoding = "UTF-8"))) {
    set.seed(1)  # the same draws in every call
    answer <- tryCatch(
      to_json(model(from_json(line)), top = TRUE),
      error = function(failure) paste("error", gsub("\\s+", " ", conditionMessage(failure)))
    )
    writeLines(c("", paste("talweg:", answer)), useBytes = TRUE)
    flush(stdout())
  }
})

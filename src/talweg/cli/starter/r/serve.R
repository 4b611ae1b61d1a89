# Answers talweg's calls with model(p) of the file that it is given, until the input ends. You need not edit this file.
# Each call is a line of JSON. The answer is a line "talweg: <JSON>" or "talweg: error <message>".

# This code sees base R alone, so the model's file may define any name.
local(envir = new.env(parent = baseenv()), {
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

  # Numbers make a vector, and rows of one shape a matrix or an array. `nested` tells which items were in brackets.
  joined <- function(items, nested) {
    alike <- length(unique(lapply(items, function(item) list(mode(item), length(item), dim(item))))) == 1
    if (!alike || any(nested) != all(nested) || !is.atomic(items[[1]]) || is.null(items[[1]])) return(items)
    if (!any(nested)) return(unlist(items))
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
      nested <- logical()
      while (!tokens[at + 1] %in% c("}", "]")) {
        key <- if (token == "{") value() else length(items) + 1
        nested[length(nested) + 1] <- tokens[at + 1] == "["
        items[key] <- list(value())
      }
      at <<- at + 1
      if (token == "{") items else joined(items, nested)
    }
    value()
  }

  quoted <- function(text) sprintf('"%s"', gsub("[[:cntrl:]]", " ", gsub('(["\\\\])', "\\\\\\1", enc2utf8(text))))

  # With all the digits, and with the names at every depth. A matrix or a data frame goes row by row.
  to_json <- function(x) {
    if (is.data.frame(x)) x <- as.matrix(x)
    is_table <- length(dim(x)) > 1
    labels <- if (is_table) rownames(x) else names(x)
    parts <- if (is_table) vapply(asplit(as.array(x), 1), to_json, "")
      else if (is.list(x)) vapply(x, to_json, "")
      else if (is.complex(x)) sprintf("%.17g", ifelse(Im(x) == 0, Re(x), NaN))
      else if (is.numeric(x) || is.logical(x)) sprintf("%.17g", as.double(x))
      else if (is.atomic(x)) quoted(as.character(x))
      else return(quoted(paste("a", class(x)[1])))  # no moment, and no failure unless a target names it
    named <- !is.na(labels) & nzchar(labels)
    if (!any(named)) return(sprintf("[%s]", paste(parts, collapse = ",")))
    labels[!named] <- which(!named)
    sprintf("{%s}", paste0(quoted(make.unique(labels)), ":", parts, collapse = ","))
  }

  # R was started in a scratch folder, so it has not read the project's start-up files, by which renv works too.
  start_in <- function(folder) {
    scratch <- setwd(folder)
    on.exit(setwd(scratch))
    if (file.exists(".Renviron")) {
      readRenviron(".Renviron")
      libraries <- unlist(strsplit(Sys.getenv(c("R_LIBS", "R_LIBS_USER")), .Platform$path.sep))
      .libPaths(c(libraries, .libPaths()))
    }
    if (file.exists(".Rprofile")) {
      source(".Rprofile")
      get0(".First", globalenv(), "function", ifnotfound = list)()
    }
  }

  # Gives a function that puts back the global variables, the random state among them, the options and the folder.
  remembered <- function() {
    variables <- as.list(globalenv(), all.names = TRUE)
    settings <- options()
    folder <- getwd()
    function() {
      rm(list = ls(globalenv(), all.names = TRUE), envir = globalenv())
      list2env(variables, globalenv())
      options(settings)
      setwd(folder)
    }
  }

  script <- normalizePath(commandArgs(trailingOnly = TRUE)[1])
  set.seed(1)  # the same draws in every worker
  if (!"--vanilla" %in% commandArgs()) start_in(Sys.getenv("TALWEG_FOLDER", "."))
  source(script, chdir = TRUE)
  model <- get("model", globalenv(), mode = "function")
  restore <- remembered()

  input <- file(if (file.exists("parameters.json")) "parameters.json" else "stdin", "r")  # the file, unless persistent
  while (length(line <- readLines(input, 1, encoding = "UTF-8"))) {
    answer <- tryCatch(
      {
        found <- model(from_json(line))
        if (is.data.frame(found)) found <- as.list(found)  # its columns are the moments
        if (is.numeric(found) && length(found) == 1) found <- as.vector(found)  # one number, whatever name it has picked up
        to_json(found)
      },
      error = function(failure) paste("error", gsub("\\s+", " ", paste(conditionMessage(failure), collapse = " ")))
    )
    while (sink.number()) sink()  # one that the model has left open would swallow the answer
    writeLines(c("", paste("talweg:", answer)), useBytes = TRUE)
    flush(stdout())
    restore()
  }
})

# A growth model in its steady state. Replace it with your own.
# This file runs once, so load packages and data here: read.csv(file.path(Sys.getenv("TALWEG_FOLDER"), "data.csv"))

# Takes the config's parameters and fixed values as a list, and returns moments by name, or one number.
model <- function(p) {
  interest <- (1 + p$growth) / p$beta - 1
  capital_output <- p$alpha / (interest + p$delta)
  investment_output <- (p$growth + p$delta) * capital_output
  list(
    capital_output = capital_output,
    investment_output = investment_output,
    labour_share = 1 - p$alpha,
    interest = interest,
    consumption_output = 1 - investment_output  # not among the targets, so it is only reported
  )
}

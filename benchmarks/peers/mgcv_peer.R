# Fits a batch of samples with mgcv. mgcv_peer.py writes the samples and reads the answers.
#
# Sample i is the files "train<i>" and "new<i>" in the folder: doubles, one column after another.
# Its answers are vectors of doubles, a file each in "answer<i>". A fit that fails leaves none.

suppressPackageStartupMessages(library(mgcv))

folder <- commandArgs(trailingOnly = TRUE)
# Defines `count`, `columns`, `factors` (the number of levels of each), `fit_model` and `ask`.
source(file.path(folder, "job.R"))

read_frame <- function(name) {
  path <- file.path(folder, name)
  values <- readBin(path, "double", file.size(path) / 8)
  frame <- as.data.frame(matrix(values, ncol = length(columns), dimnames = list(NULL, columns)))
  for (name in names(factors)) frame[[name]] <- factor(frame[[name]], seq_len(factors[[name]]) - 1)
  frame
}

# For use in a call: the size of a basis, which cannot exceed the number of distinct values.
at_most <- function(k, name) min(k, length(unique(train[[name]])))

prefixed <- function(prefix, values) setNames(as.list(values), sprintf("%s %s", prefix, names(values)))

# The questions. Each returns a named list of vectors.

predictions <- function(exclude = NULL, slope = NULL) {
  fit <- fit_model()
  if (!inherits(fit, "gam")) fit <- fit$gam
  # gaulss has two predictors, of which the first is the mean's.
  first <- function(values) as.matrix(values)[, 1]
  full <- predict(fit, new, se.fit = is.null(exclude))
  population <- if (is.null(exclude)) full else predict(fit, new, se.fit = TRUE, exclude = exclude)
  # Random effects are slow to test, and no benchmark asks for their p-values.
  smooths <- summary(fit, re.test = is.null(exclude))$s.table
  answer <- c(
    list(
      predictor = first(if (is.null(exclude)) full$fit else full),
      population = first(population$fit),
      se = first(population$se.fit)
    ),
    prefixed("p", setNames(smooths[, "p-value"], rownames(smooths))),
    prefixed("edf", setNames(smooths[, "edf"], rownames(smooths)))
  )
  if (!is.null(slope)) {
    step <- 1e-5 * diff(range(new[[slope]]))
    moved <- function(by) first(predict(fit, replace(new, slope, new[[slope]] + by)))
    answer$slope <- (moved(step) - moved(-step)) / (2 * step)
  }
  family <- fit$family$family
  if (family == "gaulss") answer$spread <- 1 / predict(fit, new, type = "response")[, 2]
  if (startsWith(family, "Tweedie")) answer$power <- fit$family$getTheta(TRUE)
  answer
}

components <- function(labels) {
  terms <- predict(fit_model(), new, type = "terms", se.fit = TRUE)
  list(estimate = terms$fit[, labels], se = terms$se.fit[, labels])
}

timed <- function() {
  start <- Sys.time()
  elapsed <- function() as.numeric(Sys.time() - start, units = "secs")
  fit <- fit_model()
  fit_seconds <- elapsed()
  # The test of a random effect with many levels would take longer than the fit.
  capture.output(print(summary(fit, re.test = FALSE)))
  list(seconds = c(fit_seconds, elapsed()), mean = predict(fit, new, type = "response"))
}

for (i in seq_len(count)) {
  train <- read_frame(paste0("train", i))
  new <- read_frame(paste0("new", i))
  answer <- try(suppressWarnings(ask()))
  if (!inherits(answer, "try-error")) {
    place <- file.path(folder, paste0("answer", i))
    dir.create(place)
    for (name in names(answer)) writeBin(as.double(answer[[name]]), file.path(place, name))
  }
}

# Fits a batch of samples with mgcv. mgcv_peer.py writes the samples and reads the answers.
#
# Sample i is the files "train<i>" and "new<i>" in the folder: doubles, one column after another.
# Its answer is a vector of doubles in "answer<i>". A fit that fails leaves no answer.

suppressPackageStartupMessages(library(mgcv))

arguments <- commandArgs(trailingOnly = TRUE)
setting <- as.list(setNames(sub("^[^=]*=", "", arguments), sub("=.*", "", arguments)))
names_in <- function(text) strsplit(text, ",")[[1]]
smooth <- names_in(setting$smooth)
linear <- names_in(setting$linear)
family <- if (setting$family == "Gamma") Gamma(link = "log") else get(setting$family)()

read_frame <- function(name, columns) {
  path <- file.path(setting$folder, name)
  values <- readBin(path, "double", file.size(path) / 8)
  as.data.frame(matrix(values, ncol = length(columns), dimnames = list(NULL, columns)))
}

# A term in `split` becomes a straight line plus a smooth that holds no line, so that the smooth's
# p-value tests linearity. The basis has mgcv's default size unless there are too few values.
make_formula <- function(data, terms = smooth, split = character()) {
  k <- vapply(terms, function(name) min(10L, length(unique(data[[name]]))), 1L)
  penalty <- ifelse(terms %in% split, ", m = c(2, 0)", "")
  reformulate(c(sprintf("s(%s, k = %d%s)", terms, k, penalty), linear, split), "y")
}

fit_gam <- function(formula, data) gam(formula, family = family, data = data, method = "REML")

fit_bam <- function(formula, data) {
  bam(formula, family = family, data = data, discrete = TRUE, nthreads = as.integer(setting$threads))
}

p_values <- function(fit, terms) summary(fit)$s.table[sprintf("s(%s)", terms), "p-value"]

tasks <- list(
  predict = function(train, new) {
    predict(fit_gam(make_formula(train), train), new, type = "response")
  },
  components = function(train, new) {
    terms <- predict(fit_gam(make_formula(train), train), new, type = "terms", se.fit = TRUE)
    labels <- sprintf("s(%s)", smooth)
    c(terms$fit[, labels], terms$se.fit[, labels])
  },
  tests = function(train, new) {
    split <- names_in(setting$linearity)
    fit <- fit_gam(make_formula(train), train)
    c(
      p_values(fit, names_in(setting$significance)),
      p_values(fit_gam(make_formula(train, split = split), train), split)
    )
  },
  time = function(train, new) {
    fitter <- if (setting$method == "bam") fit_bam else fit_gam
    summary(fitter(make_formula(head(train, 500), head(smooth, 2)), head(train, 500)))
    formula <- make_formula(train)
    seconds <- numeric()
    while (length(seconds) < as.integer(setting$repeats) && sum(seconds) < as.numeric(setting$budget)) {
      start <- Sys.time()
      fit <- fitter(formula, train)
      capture.output(print(summary(fit)))
      seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
    }
    c(median(seconds), predict(fit, new, type = "response"))
  }
)

for (i in seq_len(as.integer(setting$count))) {
  train <- read_frame(paste0("train", i), c("y", smooth, linear))
  new <- read_frame(paste0("new", i), c(smooth, linear))
  answer <- try(suppressWarnings(tasks[[setting$task]](train, new)))
  if (!inherits(answer, "try-error")) {
    writeBin(as.double(answer), file.path(setting$folder, paste0("answer", i)))
  }
}

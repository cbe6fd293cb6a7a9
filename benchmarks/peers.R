# Times one R expression for harness.py. Arguments: folder, formula, package, setup, call, budget in seconds.
# A budget of 0 asks for a single run.
given <- commandArgs(TRUE)
suppressMessages(library(given[3], character.only = TRUE))
options(warn = -1)

files <- list.files(given[1], full.names = TRUE)
d <- as.data.frame(setNames(lapply(files, function(path) {
  values <- readBin(path, "double", file.size(path) / 8)
  if (endsWith(path, ".factor")) factor(values) else values
}), tools::file_path_sans_ext(basename(files))))
f <- as.formula(given[2])
x <- model.matrix(f, d)
dimnames(x) <- NULL
y <- d[[all.vars(f)[1]]]

invisible(eval(str2lang(given[4])))
work <- compiler::cmpfun(eval(call("function", NULL, str2lang(given[5]))))
times <- numeric()
budget <- as.numeric(given[6])
while (length(times) < (if (budget == 0) 1 else if (sum(times) > 5) 2 else 3) || sum(times) < budget) {
  start <- unclass(Sys.time())
  result <- work()
  times <- c(times, unclass(Sys.time()) - start)
}
writeBin(c(min(times), as.numeric(result)), file.path(given[1], "result"))

# The R side of count_study.py. Arguments: a folder, then the cases in it to fit.
# Reads CASE.model.json and CASE.csv, and writes CASE.R.json.
suppressMessages({library(MASS); library(pscl); library(jsonlite)})
arguments <- commandArgs(TRUE)

fit_case <- function(model, d) {
  formula <- as.formula(model$formula)
  if (model$fitter == "glm_nb") {
    fit <- eval(bquote(glm.nb(.(formula), d, link = .(as.name(model$link)))))
    return(list(count = coef(fit), theta = fit$theta, converged = fit$converged && is.null(fit$th.warn),
                errors = c(sqrt(diag(vcov(fit))), fit$SE.theta)))
  }
  if (model$fitter == "hurdle") {
    fit <- hurdle(formula, d, dist = model$dist, zero.dist = model$zero_dist, link = model$link)
    thetas <- as.list(fit$theta)
  } else {
    fit <- zeroinfl(formula, d, dist = model$dist, link = model$link)
    thetas <- list(count = fit$theta)
  }
  list(count = coef(fit, "count"), zero = coef(fit, "zero"), theta = thetas$count, zero_theta = thetas$zero,
       converged = fit$converged, errors = c(sqrt(diag(vcov(fit))), fit$SE.logtheta))
}

for (case in arguments[-1]) {
  path <- function(ending) file.path(arguments[1], paste0(case, ending))
  d <- read.csv(path(".csv"), stringsAsFactors = TRUE)
  result <- tryCatch({
    found <- suppressWarnings(fit_case(fromJSON(path(".model.json")), d))
    list(count = I(unname(found$count)), zero = I(as.numeric(found$zero)), theta = unname(found$theta),
         zero_theta = unname(found$zero_theta), converged = found$converged,
         finite_errors = all(is.finite(found$errors)))
  }, error = function(e) list(error = conditionMessage(e)))
  write_json(result, path(".R.json"), auto_unbox = TRUE, digits = I(17), null = "null", na = "null")
}

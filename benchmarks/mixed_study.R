# The R side of mixed_study.py. Arguments: a folder, then the cases in it to fit.
# Reads CASE.model.json and CASE.csv, and writes CASE.R.json.
suppressMessages({library(lme4); library(glmmTMB); library(jsonlite)})
arguments <- commandArgs(TRUE)

# Each term's covariance matrix, with the names that say what it belongs to.
covariances <- function(matrices, part) unname(Map(function(matrix, group) {
  list(part = part, group = sub("[.][0-9]+$", "", group), columns = I(rownames(matrix)), matrix = I(c(matrix)))
}, matrices, as.character(names(matrices))))

fit_lme4 <- function(model, d) {
  formula <- as.formula(model$formula)
  fit <- switch(model$fitter,
    lmer = lmer(formula, d, REML = model$reml),
    glmer = glmer(formula, d, family = get(model$family)(model$link), nAGQ = model$points),
    glmer_nb = glmer.nb(formula, d))
  report <- fit@optinfo$conv
  list(log_likelihood = c(logLik(fit)), cond = I(unname(fixef(fit, add.dropped = TRUE))), sigma = sigma(fit),
       theta = if (model$fitter == "glmer_nb") getME(fit, "glmer.nb.theta"),
       covariances = covariances(VarCorr(fit), "cond"), converged = report$opt == 0 && is.null(report$lme4$code),
       finite_errors = tryCatch(all(is.finite(sqrt(diag(as.matrix(vcov(fit)))))), error = function(e) FALSE))
}

fit_tmb <- function(model, d) {
  fit <- glmmTMB(as.formula(model$formula), d, family = get(model$family)(model$link),
                 ziformula = as.formula(model$zero), dispformula = as.formula(model$dispersion))
  fixed <- lapply(fixef(fit), function(values) I(unname(values)))
  # logLik() is NA when the Hessian is not positive definite, so the optimiser's own value is taken.
  list(log_likelihood = -fit$fit$objective, cond = fixed$cond, zi = fixed$zi, disp = fixed$disp,
       covariances = c(covariances(VarCorr(fit)$cond, "cond"), covariances(VarCorr(fit)$zi, "zi")),
       converged = fit$fit$convergence == 0 && isTRUE(fit$sdr$pdHess),
       finite_errors = all(is.finite(sqrt(diag(vcov(fit)$cond)))))
}

for (case in arguments[-1]) {
  path <- function(ending) file.path(arguments[1], paste0(case, ending))
  d <- read.csv(path(".csv"), stringsAsFactors = TRUE)
  model <- fromJSON(path(".model.json"))
  fitter <- if (model$fitter == "glmmTMB") fit_tmb else fit_lme4
  result <- tryCatch(suppressMessages(suppressWarnings(fitter(model, d))),
                     error = function(e) list(error = conditionMessage(e)))
  write_json(result, path(".R.json"), auto_unbox = TRUE, digits = I(17), null = "null", na = "null")
}

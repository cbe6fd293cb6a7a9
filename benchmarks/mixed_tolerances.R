# How far lme4's and glmmTMB's default tolerances leave them from their own optimum, on their example data.
#   Rscript benchmarks/mixed_tolerances.R
suppressMessages({library(lme4); library(glmmTMB)})
options(warn = -1)
Contraception <- mlmRev::Contraception

search <- list(rhoend = 1e-10, maxfun = 1e6)
tight <- list(
  lmer = lmerControl("bobyqa", optCtrl = search),
  glmer = glmerControl("bobyqa", optCtrl = search, tolPwrss = 1e-12),
  glmmTMB = glmmTMBControl(optCtrl = list(rel.tol = 1e-14, sing.tol = 1e-14, iter.max = 1e4, eval.max = 1e4)))
calls <- expression(
  lmer(Reaction ~ Days + (Days | Subject), sleepstudy),
  lmer(Reaction ~ Days + (Days || Subject), sleepstudy, REML = FALSE),
  lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin),
  lmer(strength ~ 1 + (1 | batch / cask), Pastes),
  lmer(Yield ~ 1 + (1 | Batch), Dyestuff2),
  glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial),
  glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial("probit")),
  glmer(use ~ scale(age) + urban + livch + (1 | district), Contraception, binomial, nAGQ = 9),
  glmer(use ~ scale(age) + urban + (urban | district), Contraception, binomial),
  glmer(TICKS ~ YEAR + scale(HEIGHT) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION), grouseticks, poisson),
  glmmTMB(count ~ mined + (1 | site), Salamanders, poisson, ~mined),
  glmmTMB(count ~ spp + mined + (1 | site), Salamanders, nbinom2, ~mined),
  glmmTMB(count ~ spp + mined + (1 | site), Salamanders, nbinom1, ~0, ~DOY),
  glmmTMB(count ~ mined + (1 | site), Salamanders, truncated_poisson, ~mined + (1 | site)))

figures <- function(fit) {
  tmb <- inherits(fit, "glmmTMB")
  table <- if (tmb) do.call(rbind, coef(summary(fit))) else coef(summary(fit))
  terms <- if (tmb) c(VarCorr(fit)$cond, VarCorr(fit)$zi) else VarCorr(fit)
  list(value = c(logLik(fit)), estimates = table[, 1], errors = table[, 2], sds = unlist(lapply(terms, attr, "stddev")))
}

gaps <- t(sapply(calls, function(call) {
  usual <- figures(suppressMessages(eval(call)))
  call$control <- tight[[deparse(call[[1]])]]
  exact <- figures(suppressMessages(eval(call)))
  c(`log-likelihood` = abs(usual$value - exact$value),
    `estimate, in standard errors` = max(abs(usual$estimates - exact$estimates) / exact$errors),
    `standard error, relative` = max(abs(usual$errors / exact$errors - 1)),
    `standard deviation, relative` = max(0, abs(usual$sds / exact$sds - 1)[exact$sds > 1e-6]))
}))
fitters <- sapply(calls, function(call) deparse(call[[1]]))
cat("| fitter | models |", paste(colnames(gaps), "|"), "\n|---|---|---|---|---|---|\n")
for (fitter in names(tight)) {
  largest <- apply(gaps[fitters == fitter, ], 2, max)
  cat(sprintf("| `%s` | %d |", fitter, sum(fitters == fitter)), sprintf("%.0e |", largest), "\n")
}

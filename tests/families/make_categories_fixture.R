# Writes categories_from_r.json: R's answers for ordered and unordered categories, with the data that they are for.
# housing is from MASS (Madsen 1976), wine from ordinal (Randall 1989), and pneumo from VGAM (Ashford 1959).
suppressMessages({library(MASS); library(ordinal); library(nnet); library(VGAM); library(sandwich); library(jsonlite)})
wine <- ordinal::wine[c("rating", "temp", "contact", "judge")]
miners <- with(pneumo, data.frame(
  let = log(exposure.time), grade = rep(c("normal", "mild", "severe"), each = 8), count = c(normal, mild, severe)
))
exact <- clm.control(gradTol = 1e-12, relTol = 1e-12)
answer <- function(fit, order = seq_along(coef(fit)), sign = 1) list(
  coef = unname(coef(fit)[order] * sign), se = unname(sqrt(diag(vcov(fit)))[order]), loglik = c(logLik(fit))
)
slopes_first <- function(fit) answer(fit, c(length(fit$alpha) + seq_along(fit$beta), seq_along(fit$alpha)))
out <- list(data = list(housing = housing, wine = wine, miners = miners))

for (link in c("logit", "probit", "cloglog", "cauchit")) {
  out[[link]] <- slopes_first(clm(Sat ~ Infl + Type + Cont, data = housing, weights = Freq, link = link, control = exact))
}
fit <- polr(Sat ~ Infl + Type + Cont, housing, Freq, control = list(reltol = 1e-15))
out$polr <- list(coef = unname(c(coef(fit), fit$zeta)), deviance = deviance(fit), fitted = unname(fitted(fit)))

fit <- clm(rating ~ temp + contact, data = wine, control = exact)
limits <- predict(fit, data.frame(temp = "warm", contact = "no"), interval = TRUE)
out$wine <- c(slopes_first(fit), list(
  limits = unname(cbind(c(limits$fit), c(limits$lwr), c(limits$upr))),
  drop1 = drop1(fit, test = "Chisq")$LRT[-1],
  null_loglik = c(logLik(clm(rating ~ 1, data = wine)))
))
out$nominal <- answer(clm(rating ~ temp, nominal = ~contact, data = wine, control = exact), c(9, 1, 5, 2, 6, 3, 7, 4, 8))
out$scale <- answer(clm(rating ~ temp + contact, scale = ~temp, data = wine, control = exact), c(5, 6, 1:4, 7))
fit <- polr(rating ~ temp + contact, wine, Hess = TRUE, control = list(reltol = 1e-15))
out$clustered <- unname(sqrt(diag(vcovCL(fit, cluster = wine$judge, type = "HC0"))))

fit <- multinom(Sat ~ Infl + Type + Cont, housing, Freq, reltol = 1e-16, maxit = 1000, trace = FALSE)
out$multinom <- list(
  coef = c(t(coef(fit))), se = unname(sqrt(diag(vcov(fit)))), loglik = c(logLik(fit)), fitted = unname(fitted(fit))
)
by_vglm <- function(family) vglm(cbind(normal, mild, severe) ~ log(exposure.time), family, pneumo, epsilon = 1e-13)
out$multinomial <- answer(by_vglm(multinomial(refLevel = 1)), c(1, 3, 2, 4))[1:2]
out$adjacent <- answer(by_vglm(acat(parallel = TRUE)), c(3, 1, 2))[1:2]
out$continuation <- answer(by_vglm(sratio()), c(1, 3, 2, 4))[1:2]
write_json(out, "categories_from_r.json", digits = 12, auto_unbox = TRUE, dataframe = "columns")

# Writes from_r.json: Rscript make_fixture.R. The data are those of Venables and Ripley, Modern Applied Statistics with S.
for (name in c("MASS", "car", "emmeans", "sandwich", "survival", "jsonlite")) library(name, character.only = TRUE)
tight <- glm.control(1e-14, 100)
tests <- function(table) {
  p <- grep("^Pr", names(table))
  list(term = I(rownames(table)[-1]), df = I(table$Df[-1]), p_value = I(table[[p]][-1]), aic = I(as.numeric(table$AIC[-1])))
}
out <- list()

budworm <- data.frame(ldose = rep(0:5, 2), dead = c(1, 4, 9, 13, 18, 20, 0, 2, 6, 10, 12, 16), sex = rep(c("M", "F"), each = 6))
fit <- glm(cbind(dead, 20 - dead) ~ sex + ldose - 1, binomial, budworm, control = tight)
doses <- dose.p(fit, c(1, 3), 1:3 / 4)
crossed <- glm(cbind(dead, 20 - dead) ~ sex * ldose, binomial, budworm, control = tight)
out$budworm <- list(data = budworm, dose = c(doses), dose_se = c(attr(doses, "SE")),
  same_sexes = linearHypothesis(fit, "sexF = sexM")$Chisq[2], anova = tests(anova(crossed, test = "LRT")))

bwt <- with(birthwt, data.frame(low, age, lwt, race = c("white", "black", "other")[race], smoke = smoke > 0,
  ptd = ptl > 0, ht = ht > 0, ui = ui > 0, ftv = c("none", "one", "two")[pmin(ftv, 2) + 1]))
fit <- glm(low ~ ., binomial, bwt, control = tight)
wide <- glm(low ~ age * ftv + log(lwt) + race + smoke * ui, binomial, bwt, control = tight)
# An average effect from its closed form in the coefficients, with the delta method by complex steps.
effect <- function(f, V = vcov(wide)) {
  b <- coef(wide)
  g <- sapply(seq_along(b), function(j) Im(f(b + 1e-20i * (seq_along(b) == j))) / 1e-20)
  c(f(b), sqrt(g %*% V %*% g))
}
risk <- function(b, ...) {
  X <- model.matrix(delete.response(terms(wide)), replace(bwt, names(list(...)), list(...)), xlev = wide$xlevels)
  1 / (1 + exp(-drop(X %*% b)))
}
age_slope <- function(b) risk(b) * (1 - risk(b)) * (b["age"] + b["age:ftvone"] * (bwt$ftv == "one") + b["age:ftvtwo"] * (bwt$ftv == "two"))
lwt_slope <- function(b) mean(risk(b) * (1 - risk(b)) * b["log(lwt)"] / bwt$lwt)
trend <- summary(emtrends(wide, ~ftv, "age"))
out$birthwt <- list(data = bwt, lr = tests(drop1(fit, test = "LRT")), score = tests(drop1(fit, test = "Rao")),
  add1 = tests(add1(fit, ~ .^2 + I(age^2), test = "LRT")), wide = tests(drop1(wide, test = "LRT")),
  wald = Anova(fit, test.statistic = "Wald")$Chisq,
  robust = linearHypothesis(fit, c("raceother", "racewhite"), vcov. = vcovHC(fit, "HC3"))$Chisq[2],
  age = effect(function(b) mean(age_slope(b))), lwt = effect(lwt_slope), lwt_robust = effect(lwt_slope, vcovHC(wide, "HC1")),
  race = lapply(c("other", "white"), function(level) effect(function(b) mean(risk(b, race = level) - risk(b, race = "black")))),
  age_by_ftv = lapply(c("none", "one", "two"), function(level) effect(function(b) mean(age_slope(b)[bwt$ftv == level]))),
  smoke_at = lapply(c(100, 150), function(x) effect(function(b) mean(risk(b, smoke = TRUE, lwt = x) - risk(b, smoke = FALSE, lwt = x)))),
  trend = cbind(trend$age.trend, trend$SE))

nb <- function(formula) glm.nb(formula, quine, control = glm.control(1e-12, 200))
full <- nb(Days ~ Eth * Age + Sex + Lrn)
quasi <- glm(Days ~ Eth * Age + Sex + Lrn, quasipoisson, quine, control = tight)
kinds <- c(lr = "LRT", score = "Rao", f = "F")
out$quine <- list(data = quine,
  nb = sapply(c(Days ~ Eth * Age + Lrn, Days ~ Eth * Age + Sex, Days ~ Eth + Age + Sex + Lrn), function(f) full$twologlik - nb(f)$twologlik),
  drop1 = lapply(kinds, function(test) tests(drop1(quasi, test = test))),
  add1 = lapply(kinds, function(test) tests(add1(quasi, ~ . + Sex:Age + Eth:Lrn, test = test))),
  anova = lapply(kinds, function(test) tests(anova(quasi, test = test))),
  wald_f = linearHypothesis(quasi, c("SexM", "LrnSL"), test = "F")[2, "Pr(>F)"])

set.seed(1)
panel <- expand.grid(site = 1:8, year = 1:6, twice = 1:2)
panel <- transform(panel, x = rnorm(96) + rnorm(8)[site], crew = sample(7, 96, TRUE))
panel$y <- rpois(96, exp(1 + 0.4 * panel$x + rnorm(8, 0, 0.5)[panel$site] + rnorm(6, 0, 0.5)[panel$year]))
fit <- glm(y ~ x, poisson, panel, control = tight)
out$panel <- list(data = panel, three = vcovCL(fit, ~ site + year + crew, type = "HC1"),
  two = sapply(paste0("HC", 0:3), function(type) vcovCL(fit, ~ site + year, type = type), simplify = FALSE))

fit <- survreg(Surv(time) ~ ag + log(wbc), leuk, control = survreg.control(rel.tolerance = 1e-13))
by_ag <- update(fit, . ~ . + strata(ag))
out$leuk <- list(data = leuk, scale_by_ag = 2 * (by_ag$loglik[2] - fit$loglik[2]), anova = anova(fit)$Deviance[-1])
write_json(out, "from_r.json", digits = NA, auto_unbox = TRUE, dataframe = "columns")

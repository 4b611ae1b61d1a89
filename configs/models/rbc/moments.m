function m = moments(oo_, M_)
% Variables come in the order in which stoch_simul lists them: y, c, i.
    sd = sqrt(diag(oo_.var));
    m.sd_output = sd(1);
    m.relative_sd_consumption = sd(2) / sd(1);
    m.relative_sd_investment = sd(3) / sd(1);
    m.autocorrelation_output = oo_.autocorr{1}(1, 1);
end

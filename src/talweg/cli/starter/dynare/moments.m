function m = moments(oo_, M_)
% Takes Dynare's results at the parameters of this call, and returns moments by name.
% Variables come in the order in which stoch_simul lists them: x, p, r.
    sd = sqrt(diag(oo_.var));
    m.sd_output = sd(1);
    m.sd_inflation = sd(2);
    m.autocorrelation = oo_.autocorr{1}(1, 1);
    m.sd_interest = sd(3);  % not among the targets, so it is only reported
end

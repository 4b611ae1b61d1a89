function m = model(p)
% A growth model in its steady state. Replace it with your own.
% Takes the config's parameters and fixed values as a struct, and returns a struct of moments, or one number.
    m.interest = (1 + p.growth) / p.beta - 1;
    m.capital_output = p.alpha / (m.interest + p.delta);
    m.investment_output = (p.growth + p.delta) * m.capital_output;
    m.labour_share = 1 - p.alpha;
    m.consumption_output = 1 - m.investment_output;  % not among the targets, so it is only reported
end

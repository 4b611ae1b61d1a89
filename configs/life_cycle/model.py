"""Life-cycle saving in five-year periods, solved by HARK (pip install econ-ark), and a survey drawn from it.

docs/life_cycle.md estimates it. The survey's truth is beta = 0.96 and rho = 3.
"""

from functools import lru_cache

import numpy as np
import pandas as pd
from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType

PERIODS, AGES, RETURN, PENSION = 12, 7, 1.03**5, 0.7
GROWTH = [1.2, 1.15, 1.1, 1.05, 1.02, 1.0, 0.98]  # of permanent income, while at work
NAMES = [f"age_{25 + 5 * t}" for t in range(AGES)]
RISK = [0.2] * AGES + [0.0] * (PERIODS - AGES)
SIMULATED = 2000  # five people for each one of an age in the survey

AGENT = IndShockConsumerType(
    cycles=1, T_cycle=PERIODS, Rfree=[RETURN] * PERIODS, LivPrb=[1.0] * 8 + [0.95, 0.9, 0.8, 0.7],
    PermGroFac=[*GROWTH, PENSION, 1, 1, 1, 1], PermShkStd=RISK, TranShkStd=RISK, PermShkCount=5, TranShkCount=5,
    UnempPrb=0.01, IncUnemp=0.3, T_retire=AGES, UnempPrbRet=0.0, IncUnempRet=0.0,
    aXtraCount=24, aXtraMax=10, BoroCnstArt=0.0, verbose=0,
)  # fmt: skip


@lru_cache(maxsize=1)
def draws(seed, people):
    """Cash at the start, and the permanent and transitory shocks at each age."""
    rng = np.random.default_rng(seed)
    cash = np.exp(rng.normal(0, 0.3, people))
    laws = (AGENT.IncShkDstn[t] for t in range(AGES))
    return cash, [law.atoms[:, rng.choice(len(law.pmv), people, p=law.pmv)] for law in laws]


def panel(beta, rho, shocks, pension=PENSION):
    """Wealth over yearly permanent income by age and person, and the mean propensity to consume."""
    AGENT.assign_parameters(CRRA=rho, DiscFac=beta**5, PermGroFac=[*GROWTH, pension, 1, 1, 1, 1])
    AGENT.solve()
    (cash, income), wealth, propensity = shocks, [], []
    for t in range(AGES):
        spent, slope = AGENT.solution[t].cFunc.eval_with_derivative(cash)
        wealth.append(5 * (cash - spent))
        propensity.append(slope.mean())
        cash = RETURN * (cash - spent) / (GROWTH[t] * income[t][0]) + income[t][1]
    return np.array(wealth), np.mean(propensity)


def model(beta, rho, seed=0, pension=PENSION):
    """``seed`` picks the simulated people. ``pension`` is income in retirement over the last permanent income."""
    wealth, mpc = panel(beta, rho, draws(seed, SIMULATED), pension)
    return dict(zip(NAMES, np.median(wealth, axis=1), strict=True)) | {"mpc": mpc, "mean_wealth": wealth.mean()}


def survey(seed=1, people=2800):
    """Clusters of 20 households, which share an error in their measured wealth, with sampling weights."""
    rng = np.random.default_rng(seed)
    wealth, _ = panel(0.96, 3.0, draws(seed + 100, people))
    age, psu = rng.integers(AGES, size=people), np.arange(people) // 20
    weight = rng.uniform(0.5, 2, people)
    measured = wealth[age, np.arange(people)] * np.exp(rng.normal(0, 0.05, psu[-1] + 1))[psu]
    return pd.DataFrame({"age": age, "psu": psu, "weight": weight, "wealth": measured})


def medians(data):
    """Weighted median wealth by age."""
    order = data["wealth"].to_numpy().argsort()
    age, weight, wealth = (data[column].to_numpy()[order] for column in ("age", "weight", "wealth"))
    totals = [(weight * (age == t)).cumsum() for t in range(AGES)]
    return {name: wealth[(total >= total[-1] / 2).argmax()] for name, total in zip(NAMES, totals, strict=True)}

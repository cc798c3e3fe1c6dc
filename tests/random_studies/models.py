"""Random models, put together from the usual parts."""

from random_studies.builtins import BUILT_IN, ends
from random_studies.expressions import names_in

RANGES = {
    "b": (0.35, 0.8),
    "k": (0.1, 0.25),
    "sigma": (0.2, 0.6),
    "w": (0.005, 0.05),
    "mu": (0.001, 0.02),
    "births": (0.001, 0.02),
    "u": (0.001, 0.01),
    "v": (0.01, 0.1),
    "severe": (0.02, 0.2),
    "leak": (0.1, 0.4),
    "fatal": (0.002, 0.03),
    "bites": (0.3, 0.7),
    "fitness": (0.7, 1.4),
    "caution": (1, 20),
    "doses": (0.002, 0.02),
    "beds": (0.001, 0.01),
}
AMOUNTS = {"doses", "beds"}
"""Those whose range is a share of the population."""


def _transmission(chance, flows, define):
    """Returns the infected compartments."""
    infected, infectious = ["I"], "I"
    if latent := chance(0.4):
        infected.insert(0, "E")
        flows["E -> I"] = "sigma*E"
        if chance(0.4):
            flows |= {"E -> I": "0.7*sigma*E", "E -> A": "0.3*sigma*E", "A -> R": "A/4"}
            infected.append("A")
            infectious = "I + 0.5*A"
    entry, force = "E" if latent else "I", f"b*contacts({infectious}, N)"
    form = chance.pick("plain", "plain", "plain", "saturating", "fearful", "power", "vectors", "crowded")
    if form == "vectors":
        force = "2*b*contacts(Iv, N)"
        flows |= {"Sv -> Iv": "bites*Sv*contacts(I, N)", "-> Sv": "0.1*(Sv + Iv)", "Sv ->": "0.1*Sv", "Iv ->": "0.1*Iv"}
        infected.append("Iv")
    force = {
        "saturating": f"b*contacts({infectious}, N + caution*I)",
        "fearful": f"{force}*exp(-caution*I/N)",
        "power": f"{force}*(S/N)^0.5",
        "crowded": f"b*contacts({infectious})/total(N)",
    }.get(form, force)
    if chance(0.4):
        define["force"], force = force, "force"
    flows[f"S -> {entry}"] = chance.pick(f"{force}*S", f"S*{force}")
    if chance(0.25):
        flows[f"R -> {entry}"] = f"leak*{force}*R"
    if form != "crowded" and chance(0.25):
        flows |= {"S -> J": "fitness*b*S*contacts(J, N)", "J -> R": "k*J"}
        flows |= chance.keys(0.5, **{f"{name} -> J": f"leak*b*{name}*contacts(J, N)" for name in "RI"})
        infected.append("J")
    if chance(0.25):
        flows["-> C"] = chance.pick("k*I", f"{force}*S", f"{force}*S")
    return infected


def _care(chance, flows):
    flows["I -> R"] = "k*I"
    if chance(0.3):
        limited = ["if(H > beds, 0.07, 0.1)*H", "0.05*H + 0.1*min(H, beds)", "0.05*H + 0.1*beds*H/(beds + H)"]
        flows |= {"I -> R": "(1 - severe)*k*I", "I -> H": "severe*k*I"}
        flows["H -> R"] = chance.pick("H/10", *limited)
    if chance(0.25):
        flows["S -> V"] = chance.pick("u*S", "min(doses, S)", "doses*S/(S + 5*doses)")
    if chance(0.35):
        flows["R -> S"] = chance.pick("w*R", "w*R", "w*R*(1 + 0.5*sin(t/9))")
    if chance(0.25):
        flows[chance.pick("I -> D", "I ->")] = "fatal*I"


def _details(chance, name):
    details = chance.keys(0.3, description=f"the value {name}", unit="per time", min=0)
    details |= chance.keys(0.5, max=1) if name in ("severe", "leak") else {}
    return details | ({} if name in AMOUNTS else chance.keys(0.3, default=chance.between(*RANGES[name])))


def own_model(chance, stochastic):
    flows, define = {}, {}
    infected = _transmission(chance, flows, define)
    _care(chance, flows)
    others = {end for arrow in flows for end in ends(arrow)} - {"", "S"} | ({"Z"} if chance(0.25) else set())
    compartments = ["S", *chance.shuffled(sorted(others))]
    living = [name for name in compartments if name not in ("C", "D", "Sv", "Iv")]
    if chance(0.3):
        flows["-> S"] = "mu*N"
        for name in living:
            flows |= (
                {}
                if name == "Z"
                else {f"{name} ->": f"{flows.get(f'{name} ->', '0')} + mu*{name}".removeprefix("0 + ")}
            )
    if living != compartments:
        define["N"] = " + ".join(living)
    used = sorted(set().union(*map(names_in, [*flows.values(), *define.values()])) & set(RANGES))
    model = {"compartments": compartments, "infected": infected, "flows": flows}
    model["parameters"] = used if chance(0.5) else {name: _details(chance, name) for name in used}
    peak_of = chance.pick(" + ".join(infected), "I/N", "H" if "H" in compartments else "I", "I*(1 + 0.2*cos(t/5))")
    model |= chance.keys(0.1 * (not stochastic), deterministic_only="its flows are averages")
    return model | ({"define": define} if define else {}) | chance.keys(0.35, peak_of=peak_of, description="A model")


def draw_model(chance, stochastic):
    if chance(0.7):
        return own_model(chance, stochastic)
    return chance.pick(*(name for name in BUILT_IN if not (stochastic and name == "sir_inflow")))

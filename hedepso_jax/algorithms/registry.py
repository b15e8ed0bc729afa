"""Algorithms by name."""

from typing import Any

from hedepso_jax.algorithms.auto.algorithm import GRADIENT_COST, Auto
from hedepso_jax.algorithms.hedepso import HeDEPSO
from hedepso_jax.algorithms.local import Local
from hedepso_jax.algorithms.plus import HeDEPSOPlus
from hedepso_jax.algorithms.rivals.cmaes import CMAES
from hedepso_jax.algorithms.rivals.differential.de import DE
from hedepso_jax.algorithms.rivals.differential.jade import JADE
from hedepso_jax.algorithms.rivals.differential.lshade import LSHADE
from hedepso_jax.algorithms.rivals.differential.lsrtde import LSRTDE
from hedepso_jax.algorithms.rivals.differential.rdex import RDEx
from hedepso_jax.algorithms.rivals.nature.aoa import AOA
from hedepso_jax.algorithms.rivals.nature.dmoa import DMOA
from hedepso_jax.algorithms.rivals.nature.hba import HBA
from hedepso_jax.algorithms.rivals.nature.ssa import SSA
from hedepso_jax.algorithms.rivals.swarms.apsodee import APSODEE
from hedepso_jax.algorithms.rivals.swarms.blpso import BLPSO
from hedepso_jax.algorithms.rivals.swarms.clpso import CLPSO
from hedepso_jax.algorithms.rivals.swarms.dmsdlpso import DMSDLPSO
from hedepso_jax.algorithms.rivals.swarms.dttpso import DTTPSO
from hedepso_jax.algorithms.rivals.swarms.fmpso import FMPSO
from hedepso_jax.algorithms.rivals.swarms.hclpso import HCLPSO
from hedepso_jax.algorithms.rivals.swarms.ppso import PPSO
from hedepso_jax.algorithms.rivals.swarms.pso import PSO
from hedepso_jax.algorithms.rivals.swarms.xpso import XPSO
from hedepso_jax.core import checks
from hedepso_jax.search.algorithm import Algorithm

# name: (class, the settings that differ from its defaults, a line for `hedepso list`)
_ENTRIES: dict[str, tuple[type[Algorithm], dict[str, Any], str]] = {
    "hedepso": (HeDEPSO, {}, "HeDE-PSO (Lin et al. 2023), the default of this command"),
    "auto": (Auto, {}, "our own: HeDE-PSO over minima, until the evidence is enough"),
    "local": (Local, {}, "one local descent, of the kind that auto would choose"),
    "hedepso-plus": (
        HeDEPSOPlus,
        {},
        "our own: DE of local minima beside L-SRTDE, by gradients",
    ),
    "hedepso-nols": (HeDEPSO, {"polish": None}, "ablation: no polish"),
    "hedepso-noapy": (HeDEPSO, {"accompany": "none"}, "ablation: every particle flies"),
    "hedepso-node": (HeDEPSO, {"breed": False}, "ablation: no breeding"),
    "hedepso-der1": (HeDEPSO, {"exploiter_share": 0}, "ablation: explorers only"),
    "hedepso-depbest": (HeDEPSO, {"exploiter_share": 1}, "ablation: exploiters only"),
    "blpso": (BLPSO, {}, "biogeography-based learning PSO (Chen et al. 2017)"),
    "dtt-pso": (DTTPSO, {}, "dynamic tournament topology PSO (Wang et al. 2016); a reconstruction"),
    "xpso": (XPSO, {}, "expanded PSO (Xia et al. 2020)"),
    "fmpso": (FMPSO, {}, "fitness-based multi-role PSO (Xia et al. 2019)"),
    "ppso": (PPSO, {}, "phasor PSO (Ghasemi et al. 2019)"),
    "dmsdl-pso": (
        DMSDLPSO,
        {},
        "multi-swarm PSO with DE (Chen et al. 2018); partly a reconstruction",
    ),
    "apso-dee": (APSODEE, {}, "PSO with decoupled exploration (Li et al. 2021)"),
    "hba": (HBA, {}, "honey badger algorithm (Hashim et al. 2022)"),
    "ssa": (SSA, {}, "salp swarm algorithm (Mirjalili et al. 2017)"),
    "aoa": (AOA, {}, "Archimedes optimisation algorithm (Hashim et al. 2021)"),
    "dmoa": (DMOA, {}, "dwarf mongoose optimisation (Agushaka et al. 2022)"),
    "jade": (JADE, {}, "adaptive DE with an archive (Zhang and Sanderson 2009)"),
    "pso": (PSO, {}, "global-best PSO (Shi and Eberhart 1999)"),
    "de": (DE, {}, "DE/rand/1/bin (Storn and Price 1997)"),
    "clpso": (CLPSO, {}, "comprehensive learning PSO (Liang et al. 2006)"),
    "hclpso": (HCLPSO, {}, "heterogeneous CLPSO (Lynn and Suganthan 2015)"),
    "l-shade": (LSHADE, {}, "success-history DE that shrinks (Tanabe and Fukunaga 2014)"),
    "l-srtde": (LSRTDE, {}, "success-rate DE that shrinks (Stanovov and Semenkin 2024)"),
    "rdex": (RDEx, {}, "L-SRTDE with a greedier end, the 2025 champion (Tao et al. 2026)"),
    "cma-es": (CMAES, {}, "CMA-ES, twice as large at each restart (Auger and Hansen 2005)"),
}


def descriptions() -> dict[str, str]:
    """The name of every algorithm, with one line on each."""
    return {name: entry[2] for name, entry in _ENTRIES.items()}


def name_of(given: Algorithm) -> str:
    """The name whose class this has and whose presets it matches best, or else its class's."""
    fitting = [
        (len(preset), name)
        for name, (kind, preset, _) in _ENTRIES.items()
        if type(given) is kind and all(_is_set_to(given, *each) for each in preset.items())
    ]
    return max(fitting)[1] if fitting else type(given).__name__


def _is_set_to(given: Algorithm, name: str, value: object) -> bool:
    own = getattr(given, name)
    return not checks.is_traced(own) and bool(own == value)


def caveat(given: Algorithm) -> str | None:
    """What a report of this algorithm's results must add, lest they mislead."""
    if isinstance(given, HeDEPSOPlus) and given.gradient != "finite":
        return f"given gradients where it can have them, at {given.gradient_cost} evaluations each"
    if isinstance(given, Auto) and given.gradient != "finite":
        return f"given gradients where it can have them, at {GRADIENT_COST} evaluations each"
    return {DTTPSO: "a reconstruction", DMSDLPSO: "partly a reconstruction"}.get(type(given))


def algorithm(name: str, /, **settings: object) -> Algorithm:
    """Make an algorithm from its name.

    Args:
        name: a name that `hedepso list` shows, such as "hedepso-plus" or "l-shade".
        **settings: the settings that are to differ from its defaults.

    Raises:
        ValueError: the name is unknown, or a setting is out of its range.
        TypeError: the algorithm has no such setting.

    Example:
        >>> import hedepso_jax as hp
        >>> de = hp.algorithm("de", population_size=20)
        >>> de.population_size, de.scale_factor
        (20, 0.5)
    """
    kind, preset, _ = _ENTRIES[checks.choose(name, _ENTRIES, "algorithm")]
    return kind(**{**preset, **settings})


def as_algorithm(given: object) -> Algorithm:
    """Read an algorithm, its class or its name."""
    if isinstance(given, str):
        return algorithm(given)
    if isinstance(given, type) and issubclass(given, Algorithm):
        return given()
    if not isinstance(given, Algorithm):
        raise TypeError(
            f"algorithm must be a name, such as 'hedepso', or an hp.Algorithm, but is {given!r}."
        )
    return given

"""Contracts and their terms by name, as commands and books give them."""

from collections.abc import Mapping

from lvgp.contracts.base import CONTRACTS, Contract
from lvgp.contracts.terms import Term
from lvgp.errors import InputError, flag, require_choice
from lvgp.untyped import Keywords

_USUAL_EXERCISE = "exercise", "european"


def contract_names() -> list[str]:
    """Return the contracts' names in the order of the alphabet, after `vanilla`."""
    return sorted(CONTRACTS, key=lambda name: (name != "vanilla", name))


def all_terms() -> dict[str, dict[str, Term]]:
    """Return each term's name, with what it is to each contract that has it."""
    found: dict[str, dict[str, Term]] = {}
    for contract in contract_names():
        for name, term in CONTRACTS[contract].terms().items():
            found.setdefault(name, {})[contract] = term
    return found


def described(by_contract: Mapping[str, Term]) -> str:
    """Return one term's help, with each meaning after the contracts for which it holds."""
    sharing: dict[str, list[str]] = {}
    for contract, term in by_contract.items():
        sharing.setdefault(term.meaning, []).append(contract)
    return " ".join(f"({', '.join(names)}) {meaning}" for meaning, names in sharing.items())


def contract_named(name: str, terms: Keywords) -> Contract:
    """Make the contract of this name from its terms, and refuse any that it lacks."""
    require_choice("The payoff", name, contract_names())
    known = CONTRACTS[name].terms()
    # A book that has a column for exercise may well call all of its other rows European.
    given = {term: value for term, value in terms.items() if (term, value) != _USUAL_EXERCISE}
    if extra := sorted(given.keys() - known.keys()):
        raise InputError(f"{flag(extra[0])} does not apply to the payoff {name}.")
    if missing := [flag(n) for n, term in known.items() if term.is_required and n not in given]:
        raise InputError(f"The payoff {name} needs {' and '.join(missing)}.")
    return CONTRACTS[name].from_terms(given)

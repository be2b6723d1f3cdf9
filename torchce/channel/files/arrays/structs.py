"""Finds the table of paths among the structs or groups of a file."""

from collections import defaultdict
from collections.abc import Sequence

from torchce.channel.files.arrays.variables import Variable
from torchce.channel.files.columns import LABELS, missing, recognise
from torchce.channel.files.options import Options


def one_table(variables: Sequence[Variable], options: Options) -> list[Variable]:
    """The variables of the table of paths, without namesakes from other structs.

    For example, if the table is in `out.rays`, then `config.power` is left out, but a variable
    `link` beside `out` is kept.
    """
    roles = {it.name: column.role for it in variables if (column := recognise(it.name, options))}
    structs: dict[str, dict[str, Variable]] = defaultdict(dict)
    for it in variables:
        if it.name in roles:
            structs[it.struct][roles[it.name]] = it
    whole = [name for name, fields in structs.items() if not missing(fields)]
    if not whole:
        return list(variables)
    # The outermost table is the file's own.
    home = min(whole, key=_depth)
    if len(tied := [name for name in whole if _depth(name) == _depth(home)]) > 1:
        raise ValueError(
            f"the structs or groups {tied[0]!r} and {tied[1]!r} each hold a table of paths; "
            "save one alone, or pass its arrays as a dict"
        )
    fields, names = structs[home], {it.name for it in variables if it.struct == home}

    def belongs(it: Variable) -> bool:
        role = roles.get(it.name)
        if it.name in names or role in fields or it.struct in whole:
            return it.struct == home
        return role in (None, *LABELS) or it.shape == fields["delay"].shape

    return [it for it in variables if belongs(it)]


def _depth(struct: str) -> int:
    return len(struct.split(".")) if struct else 0

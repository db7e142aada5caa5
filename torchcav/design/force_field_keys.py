"""Finds the parameter behind a design's key, such as `bonds.r0`, in one force field."""

from dataclasses import replace

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.design.design_file import FreeEntry
from torchcav.design.variables import Free
from torchcav.errors import InputError
from torchcav.molecules.bonded import BONDED_FORMS


def in_its_form(free: FreeEntry, variable: Free, file: ForceFieldFile) -> Free:
    """Points a variable at the module that holds its entries, since forms may share a table."""
    table, _, key = free.key.partition(".")
    own = {
        form: numbers
        for form in BONDED_FORMS.values()
        if table == form.TABLE and (numbers := [number + 1 for number in file.entries(form)])
    }
    chosen = [form for form, numbers in own.items() if free.entry in (None, *numbers)]
    if not chosen:  # It is no bonded key, or `Variables` will say that there is no such entry.
        return variable
    forms = [form for form in chosen if key in form.PARAMETERS]
    if not forms:
        styles = ", ".join(style for form in chosen for style in form.STYLES)
        raise InputError(f"{free.key} cannot be free: the style {styles} has no {key}")
    if len(forms) > 1:
        styles = " and ".join(getattr(file, table)[own[form][0] - 1].style for form in forms)
        raise InputError(
            f"one factor on {free.key} cannot cover entries of the styles {styles}. Give each "
            "its own [[free]] table, with an entry."
        )
    index = ... if free.entry is None else own[forms[0]].index(free.entry)
    return replace(variable, parameter=f"force_field.{forms[0].NAME}.{key}", index=index)

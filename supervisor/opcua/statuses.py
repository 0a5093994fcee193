"""Status codes in words."""

from asyncua import ua


def status_name(status: ua.StatusCode | None) -> str:
    """The low 16 bits are flags, such as 'at its high limit'. A vendor's own code keeps its severity."""
    code = 0 if status is None else status.value & 0xFFFF0000
    name, _ = ua.status_codes.code_to_name_doc.get(
        code, (f"{('Good', 'Uncertain', 'Bad', 'Bad')[code >> 30]}(0x{code:08X})", "")
    )
    return str(name)

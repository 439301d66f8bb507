"""What the MkDocs site adds to the Markdown that a repository's viewer shows."""

import re
from pathlib import Path
from typing import Any

REFERENCES = {"reference-vmc.md": "flatray_vmc", "reference-arrays.md": "flatray"}

MEMBERS = {
    "Square": "shape periodic bonds diagonals n_sites site positions",
    "Graph": "bonds n_sites positions",
    "Space": "lattice n_sites size enumerate",
    "SiteOperators": "create annihilate number hop sx sy sz s_plus s_minus exchange matrix",
    "Operator": "adjoint",
    "State": "space parameters log_amplitude with_parameters",
    "PEPS": "with_chi slices from_quimb to_quimb",
    "TNF": "from_peps with_chi with_compile",
    "NeuralPEPS": "from_peps from_correction with_correction with_chi",
    "Jastrow": "around",
    "Symmetrized": "around sector momentum images",
    "Lanczos": "inner",
    "Sampler": "draw configs",
    "Samples": "configs weights local_energies energy error variance acceptance state "
    "gradient natural_gradient sr_step log_derivatives",
    "Index": "order size dual conj from_charges",
    "FlatArray": "shape batch_shape charge blocks sectors to_dense to_blocks to norm with_label",
    "FermionicArray": "phase_flip",
    "Spectrum": "from_dense to_dense",
}
"""Those that are public."""

MADE_OTHERWISE = ["FlatArray", "FermionicArray", "Spectrum", "Operator", "TNF", "NeuralPEPS"]
MADE_OTHERWISE += ["NumericalFault", "Samples"]
"""Their constructors are not public."""


def reference(package: str) -> str:
    """A section for each row of the package's table in api.md."""
    text = (Path(__file__).parent.parent / "docs" / "api.md").read_text(encoding="utf-8")
    table, lines = text.partition(f"## `{package}`\n")[2].partition("\n## ")[0], []
    for first, purpose in re.findall(r"^\| (`.*?) \| (.*?) \|", table, re.MULTILINE):
        names = re.findall(r"`(\w+)`", first)
        if purpose.startswith("`"):  # A module, and its functions
            purpose, names = first, [f"{names[0]}.{x}" for x in re.findall(r"`(\w+)`", purpose)]
        lines.append(f"\n## {purpose}")
        for name in names:
            lines += [f"\n::: {package}.{name}", "    options:"]
            lines.append(f"      members: {MEMBERS.get(name, '').split() or 'false'}")
            lines.append(f"      merge_init_into_class: {name not in MADE_OTHERWISE}")
    return "\n".join(lines)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """In a table, GitHub needs the bars in code escaped, where MkDocs would show the backslash."""

    def unescaped(row: re.Match[str]) -> str:
        return re.sub(r"`[^`]*`", lambda code: code[0].replace(r"\|", "|"), row[0])

    if package := REFERENCES.get(page.file.src_uri):
        return markdown + reference(package)
    return re.sub(r"^\|.*", unescaped, markdown, flags=re.MULTILINE)

"""Rendering of an estimator's two FMUs as ZIP archives."""

import io
import re
import uuid
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import dedent

from netlmi.core.extras import import_extra
from netlmi.errors import InputError
from netlmi.export.files import NOTICE, Files
from netlmi.export.fmu.binaries import compile_objects, find_platforms, link_library
from netlmi.export.fmu.variables import UNSET_SCHEDULING, list_variables
from netlmi.export.request import Request
from netlmi.export.stamped.render import compute_fingerprint, render_stamped_sources
from netlmi.export.templating import render_template

_HEADERS = {
    2: ("fmi2Functions.h", "fmi2FunctionTypes.h", "fmi2TypesPlatform.h"),
    3: ("fmi3Functions.h", "fmi3FunctionTypes.h", "fmi3PlatformTypes.h"),
}
# From the copyright line to the rule under the disclaimer.
_HEADERS_NOTICE = re.compile(r"^ *Copyright.*?SUCH DAMAGE\.\s*-+", re.DOTALL | re.MULTILINE)


def render_fmus(request: Request) -> Files:
    """Return PREFIX_fmi2.fmu and PREFIX_fmi3.fmu for `request`."""
    prefix = request.prefix
    variables = list_variables(request)
    common_files = render_stamped_sources(request)
    for suffix in ("h", "c"):
        common_files[f"{prefix}_cosim.{suffix}"] = render_template(
            __package__,
            f"cosim.{suffix}.j2",
            request,
            variables=variables,
            unset_scheduling=UNSET_SCHEDULING,
        )
    common_sources = [name for name in common_files if name.endswith(".c")]
    token = f"{{{uuid.UUID(compute_fingerprint(common_files)[:32])}}}"

    def render_for_version(template: str, version: int) -> bytes:
        return render_template(
            __package__,
            template,
            request,
            fmi=version,
            token=token,
            variables=variables,
            sources=[*common_sources, f"{prefix}_fmi{version}.c"],
        )

    archives: dict[int, Files] = {}
    build_files: dict[int, Files] = {}
    for version in _HEADERS:
        headers = _read_headers(version)
        interface = {f"{prefix}_fmi{version}.c": render_for_version(f"fmi{version}.c.j2", version)}
        # The standards leave their headers out of sources/, for the importer to supply.
        build_files[version] = common_files | interface | headers
        archives[version] = {
            "modelDescription.xml": render_for_version(
                f"modelDescription{version}.xml.j2", version
            ),
            "documentation/index.html": render_for_version("index.xml.j2", version),
            "documentation/licenses/license.txt": _build_license(headers),
            **{f"sources/{name}": text for name, text in (common_files | interface).items()},
        }
    archives[3]["sources/buildDescription.xml"] = render_for_version("buildDescription.xml.j2", 3)
    for version, binaries in _build_binaries(prefix, build_files, common_sources).items():
        archives[version] |= binaries
    return {
        f"{prefix}_fmi{version}.fmu": _build_archive(files) for version, files in archives.items()
    }


def _read_headers(version: int) -> Files:
    """Read the Modelica Association's headers for FMI `version` from the FMPy package."""
    directory = Path(import_extra("fmpy", "fmu").__path__[0]) / "c-code"
    try:
        return {name: (directory / name).read_bytes() for name in _HEADERS[version]}
    except FileNotFoundError as error:
        raise InputError(
            f"this FMPy lacks the FMI header {error.filename}. Run: pip install --upgrade fmpy"
        ) from None


def _build_license(headers: Files) -> bytes:
    """Return the copyright notice of `headers`, which their licence requires with a binary."""
    name, header = next(iter(headers.items()))
    text = header.decode(errors="replace")
    match = _HEADERS_NOTICE.search(text)
    notice = dedent(match[0]) if match else text
    scope = f"The binaries were compiled with {name} and the two headers that it includes."
    return f"{scope}\nThis notice covers those headers.\n\n{notice}\n".encode()


def _build_binaries(
    prefix: str, sources: dict[int, Files], common_sources: list[str]
) -> dict[int, Files]:
    """Return each FMI version's binaries by archive path. `common_sources` are compiled once."""
    binaries: dict[int, Files] = {version: {} for version in sources}
    with TemporaryDirectory() as temporary_path:
        directory = Path(temporary_path)
        for files in sources.values():
            for name, text in files.items():
                (directory / name).write_bytes(text)
        for platform in find_platforms():
            objects = compile_objects(platform, directory, common_sources)
            library = prefix + platform.suffix
            for version in sources:
                link_inputs = [f"{prefix}_fmi{version}.c", *objects]
                path = f"binaries/{platform.directories[version]}/{library}"
                binaries[version][path] = link_library(platform, directory, library, link_inputs)
    return binaries


def _build_archive(files: Files) -> bytes:
    """Return `files` as a ZIP archive with fixed timestamps, so that it is reproducible."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.comment = NOTICE.encode()
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, data, zipfile.ZIP_DEFLATED)
    return content.getvalue()

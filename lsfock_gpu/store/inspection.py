"""Describe a kept store, and check every byte of it, without knowing its molecule."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from lsfock_gpu.errors import DamageError, InputError
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.spelling import option
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.arrays import read_arrays
from lsfock_gpu.store.files import SlabFiles, slab_numbers
from lsfock_gpu.store.folder import DENSITY_NAME, PLAN, attenuated_stores, folder_bytes, own_files
from lsfock_gpu.store.manifest import read_manifest
from lsfock_gpu.store.memory import page_aligned
from lsfock_gpu.store.slab import Slab


def inspect(folder: Path, read_all: bool, reporter: Reporter) -> dict[str, Any]:
    """Facts about a store, with what is wrong under "damage"."""
    if not folder.is_dir() or not own_files(folder):
        raise InputError(
            f"{folder} holds no store. Name a folder that was given to {option('store')}."
        )
    facts: dict[str, Any] = {"path": str(folder), "bytes": folder_bytes(folder)}
    try:
        manifest = read_manifest(folder)
    except DamageError as error:
        return facts | {"damage": [str(error)]}
    damage, files = [], SlabFiles(folder, manifest.identity.digest, manifest.plan)
    for path in {folder / PLAN, *(p for p in own_files(folder) if DENSITY_NAME.fullmatch(p.name))}:
        try:
            read_arrays(path)
        except DamageError as error:
            damage.append(str(error))

    numbers, headers = sorted(manifest.expected().union(slab_numbers(folder))), []
    for done, number in enumerate(numbers):
        try:
            header = files.header(number)
            if read_all:
                reporter.progress("Verifying", done / len(numbers))
                image = page_aligned(header.file_bytes)
                files.read(number, image)
                Slab.from_image(header, image, fmt.CLASSES, manifest.domains)
            headers.append(header)
        except DamageError as error:
            damage.append(f"{files.path(number).name}: {error}")
    if read_all and numbers:
        reporter.progress("Verifying", 1)

    blocks = [block for header in headers for block in header.blocks]
    attenuated = [inspect(p, read_all, reporter) for p in attenuated_stores(folder) if own_files(p)]
    damage += [f"{Path(x['path']).name}/{text}" for x in attenuated for text in x["damage"]]
    described = {
        k: v for k, v in asdict(manifest.identity).items() if k not in ("geometry", "basis")
    }
    return (
        facts
        | described
        | {
            "version": manifest.version,
            "finished": manifest.kept is not None,
            "slabs": manifest.slabs,
            "slabs_stored": len(headers),
            "nonzero": sum(header.nonzero for header in headers),
            "class_bytes": [
                sum(block.size for block in blocks if block.magnitude == n)
                for n in range(fmt.CLASSES)
            ],
            "range_separated": attenuated,
            "damage": damage,
        }
    )

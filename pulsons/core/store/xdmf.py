"""Fields on a rectangular mesh through time, as XDMF with its numbers in HDF5: what ParaView and VTK read."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from pulsons.core.errors import InputError, SolverError
from pulsons.core.store.files import replacing, require_new
from pulsons.core.store.results import load_hdf5


def write_series(
    path: Path, times: np.ndarray, lines: Sequence[np.ndarray], fields: Mapping[str, np.ndarray], force: bool
) -> None:
    """Each field is (time, x, y, ...), on the nodes or in a plane's cells; a vector has 3 components after that.

    Both files are written under other names and then renamed, so a reader that holds the old ones is not disturbed.
    """
    load_hdf5()
    import h5py

    numbers = path.with_suffix(".h5")
    if numbers == path or ":" in numbers.name:
        raise InputError(f"{path.name} cannot name an XDMF file; end it in .xdmf, and use no colon.")
    for each in (path, numbers):
        require_new(each, force)
    root, memory = Element("Xdmf", Version="2.0"), io.BytesIO()
    series = SubElement(
        SubElement(root, "Domain"), "Grid", Name="series", GridType="Collection", CollectionType="Temporal"
    )
    axes, flat = [*lines, np.zeros(1)][:3], (1,) * (3 - len(lines))
    if in_cells := next(iter(fields.values())).shape[1] < lines[0].size:
        nodes, cells = _quadrilaterals(lines[0], lines[1])
    with h5py.File(memory, "w") as store:

        def refer(parent: Element, name: str, values: np.ndarray) -> None:
            if name not in store:
                store[name] = values
            shape, kind = " ".join(map(str, values.shape)), "Int" if values.dtype.kind == "i" else "Float"
            item = SubElement(parent, "DataItem", Dimensions=shape, NumberType=kind, Precision="8", Format="HDF")
            item.text = f"{numbers.name}:/{name}"

        for step, time in enumerate(times):
            grid = SubElement(series, "Grid", Name=f"step {step}", GridType="Uniform")
            SubElement(grid, "Time", Value=repr(float(time)))
            if in_cells:  # VTK finds no cells in a flat rectangular mesh, so they are listed
                topology = SubElement(grid, "Topology", TopologyType="Quadrilateral", NumberOfElements=str(len(cells)))
                refer(topology, "cells", cells)
                refer(SubElement(grid, "Geometry", GeometryType="XY"), "nodes", nodes)
            else:
                sizes = " ".join(str(x.size) for x in axes[::-1])
                SubElement(grid, "Topology", TopologyType="3DRectMesh", Dimensions=sizes)
                geometry = SubElement(grid, "Geometry", GeometryType="VXVYVZ")
                for name, x in zip("xyz", axes):
                    refer(geometry, name, x)
            for name, values in fields.items():
                frame = np.moveaxis(values[step], range(len(lines)), range(len(lines))[::-1])  # XDMF has x last
                kind, centre = "Vector" if frame.ndim > len(lines) else "Scalar", "Cell" if in_cells else "Node"
                attribute = SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center=centre)
                refer(attribute, f"{name}/{step}", frame.ravel() if in_cells else frame.reshape(flat + frame.shape))
    indent(root)
    try:
        with replacing(path) as text, replacing(numbers) as data:
            data.write_bytes(memory.getbuffer())
            text.write_bytes(tostring(root, "utf-8", xml_declaration=True))
    except OSError as error:
        raise SolverError(f"cannot write {path}: {error.strerror}. Make room, and run again.") from None


def _quadrilaterals(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and each cell's four corners, with x running fastest."""
    corner = np.arange(x.size * y.size).reshape(y.size, x.size)[:-1, :-1].reshape(-1, 1)
    return np.reshape(np.meshgrid(x, y), (2, -1)).T, corner + np.array([0, 1, x.size + 1, x.size])

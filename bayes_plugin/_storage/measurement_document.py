"""A measurement as a document."""

from dataclasses import fields

from .._measurement.apparatus import Apparatus
from .._measurement.circuit import Circuit
from .._measurement.discrete import Projective
from .._measurement.kinds import DETECTORS
from .._optics.unitary import GaussianUnitary
from .document import Document, from_complex, to_complex


def measurement_document(measurement: Apparatus) -> Document:
    if isinstance(measurement, Projective):
        return {"dims": list(measurement.dims), "vectors": from_complex(measurement.vectors)}
    if not isinstance(measurement, Circuit):
        raise measurement.no_outcomes()
    after = measurement.after
    return {
        "circuit": [str(step) for step in measurement.instructions()],
        "detectors": [
            {"mode": mode, "kind": detector.kind}
            | {
                field.name: getattr(detector, field.name)
                for field in fields(detector)
                if field.init
            }
            for mode, detector in zip(measurement.modes, measurement.detectors, strict=True)
        ],
        "after": after
        and {
            "symplectic": after.symplectic.tolist(),
            "displacement": from_complex(after.displacement),
        },
    }


def read_measurement(document: Document) -> Apparatus:
    if "vectors" in document:
        return Projective(to_complex(document["vectors"]), tuple(document["dims"]))
    detectors = [
        DETECTORS[entry["kind"]](**{k: v for k, v in entry.items() if k not in ("mode", "kind")})
        for entry in document["detectors"]
    ]
    after = document["after"]
    unitary = after and GaussianUnitary(after["symplectic"], to_complex(after["displacement"]))
    return Circuit(detectors, [entry["mode"] for entry in document["detectors"]], unitary)

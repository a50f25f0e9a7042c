"""The code systems that FHIR names by URI, under the names that a study uses: OMOP's."""

from collections.abc import Mapping

_SID, _OID = "http://hl7.org/fhir/sid/", "urn:oid:2.16.840.1.113883."
URIS: dict[str, tuple[str, ...]] = {
    "SNOMED": ("http://snomed.info/sct", _OID + "6.96"),
    "LOINC": ("http://loinc.org", _OID + "6.1"),
    "RxNorm": ("http://www.nlm.nih.gov/research/umls/rxnorm", _OID + "6.88"),
    "ATC": ("http://www.whocc.no/atc", _OID + "6.73"),
    "NDC": (_SID + "ndc", _OID + "6.69"),
    "CVX": (_SID + "cvx", _OID + "12.292"),
    "dm+d": ("https://dmd.nhs.uk",),
    "ICD10": (_SID + "icd-10", _OID + "6.3"),
    "ICD10CM": (_SID + "icd-10-cm", _OID + "6.90"),
    "ICD10GM": ("http://fhir.de/CodeSystem/bfarm/icd-10-gm", "http://fhir.de/CodeSystem/dimdi/icd-10-gm"),
    "ICD10PCS": ("http://www.cms.gov/Medicare/Coding/ICD10", _OID + "6.4"),
    "ICD9CM": (_SID + "icd-9-cm", _OID + "6.103"),
    "ICD9Proc": (_OID + "6.104",),
    "CPT4": ("http://www.ama-assn.org/go/cpt", _OID + "6.12"),
    "HCPCS": ("http://www.cms.gov/Medicare/Coding/HCPCSReleaseCodeSets", _OID + "6.285"),
    "OPS": ("http://fhir.de/CodeSystem/bfarm/ops", "http://fhir.de/CodeSystem/dimdi/ops"),
    "ActCode": ("http://terminology.hl7.org/CodeSystem/v3-ActCode", "http://hl7.org/fhir/v3/ActCode"),
}
# An Encounter's class, as a code of OMOP's vocabulary Visit.
VISITS = {"IMP": "IP", "ACUTE": "IP", "NONAC": "IP", "AMB": "OP", "EMER": "ER"}


class Systems:
    def __init__(self, local: Mapping[str, str]) -> None:
        """`local` holds the site's own URIs, each with the name of the system that it stands for."""
        standard = {uri: name for name, uris in URIS.items() for uri in uris}
        self._names = {_plain(uri): name for uri, name in (*standard.items(), *local.items())}

    def name(self, uri: str, kind: str) -> str | None:
        name = self._names.get(_plain(uri))
        # FHIR has one URI for the diagnoses and the procedures of ICD-9-CM, whose codes overlap.
        return "ICD9Proc" if name == "ICD9CM" and kind == "procedure" else name


def _plain(uri: str) -> str:
    """The same for the usual slips in a URI, and for every edition of SNOMED CT."""
    plain = uri.strip().lower().partition("|")[0].rstrip("/").removeprefix("https://").removeprefix("http://")
    return "snomed.info/sct" if plain.startswith("snomed.info/sct/") else plain.removeprefix("urn:oid:")

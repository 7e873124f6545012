"""What each keyword of a deck means for a field and its geometry."""

import re


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


PERMEABILITY = ("PERMX", "PERMY", "PERMZ")
REGION_ARRAYS = {"M": "MULTNUM", "F": "FLUXNUM", "O": "OPERNUM"}
CORNER_POINTS = _names("COORD ZCORN")
GEOMETRY = CORNER_POINTS | _names("DX DY DZ DXV DYV DZV TOPS DEPTHZ")

BOX_EDITS = _names("ADD COPY EQUALS MAXVALUE MINVALUE MULTIPLY")
REGION_EDITS = {"ADDREG": "ADD", "COPYREG": "COPY", "EQUALREG": "EQUALS", "MULTIREG": "MULTIPLY"}
OTHER_EDITS = _names("COPYBOX OPERATE OPERATER")
EDITS = BOX_EDITS | set(REGION_EDITS) | OTHER_EDITS

# No section after these can change the grid's arrays, but a schedule may multiply them in time.
SECTIONS = _names("RUNSPEC GRID EDIT PROPS REGIONS")
LAST = _names("SOLUTION SUMMARY SCHEDULE END")
SCHEDULED = re.compile(r"MULT([XYZ]-?|FLT|REGT|PV)")

# The records of these may start with a word, which could be taken for a keyword.
ONE_RECORD = _names(
    "GDFILE GDORIENT GRIDOPTS GRIDUNIT FILEUNIT JFUNC MAPUNITS RPTEDIT RPTGRID RPTGRIDL RPTINIT "
    "RPTISOL RPTPROPS RPTREGS RPTRUNSP"
)
MANY_RECORDS = EDITS | _names("FAULTS MULTFLT THPRESFT")

REFUSED = re.compile(r"IMPORT|CARFIN|RADFIN4?|RADIAL|SPIDER|REFINE|PERM(R|THT|[XYZ]{2})")
# Of the RUNSPEC section, only these bear on the medium.
SECOND_MEDIUM = _names("DUALPERM DUALPORO NMATRIX TRPLPORO")
PORE_VOLUME = _names("MULTPV MULTREGP PORV")
CONNECTIONS = re.compile(r"MULT([XYZR]-?|THT-?|FLT|REGT)|TRAN[XYZR]|(EDIT)?NNCR?|AQU(CON|NUM)")

APPLIED = (
    GEOMETRY
    | EDITS
    | SECTIONS
    | {*PERMEABILITY, *REGION_ARRAYS.values()}
    | _names("ACTNUM BOX DIMENS ENDBOX NTG PINCH PORO SPECGRID")
)
# These steer a simulator's output and numerics, label cells, place the grid on a map, name faults
# whose multipliers are elsewhere, or give properties of heat, fluids and gravity.
HARMLESS = re.compile(
    r"RPT\w+|\w+DIMS|(FIP|SAT|PVT|EQL|IMB|ROCK|END|MISC|ISOL|PINCH)NUM|FIP\w*|THC\w+|HEATCR\w*"
    r"|(NO)?(ECHO|WARN|GGF|INSPEC|RSSPEC)|INIT|NEWTRAN|OLDTRANR?|GRID(FILE|OPTS|UNIT)|GDORIENT"
    r"|MAP(AXES|UNITS)|FILEUNIT|COORDSYS|MESSAGES?|COLUMNS|DEBUG|EXTRAPMS|FAULTS|JFUNC|DEPTH"
    r"|NOPINCH|NONNC|ENDSKIP|ENDFIN|UNIF(IN|OUT)|FMT(IN|OUT)|METRIC|FIELD|LAB|START|OIL|WATER|GAS"
    r"|I?S[WG](L|U|CR|AT|ATINIT)?|PRESSURE"
)


def is_known(name: str) -> bool:
    listed = name in APPLIED or name in PORE_VOLUME or name in ONE_RECORD | MANY_RECORDS
    return listed or any(kind.fullmatch(name) for kind in (REFUSED, CONNECTIONS, HARMLESS))

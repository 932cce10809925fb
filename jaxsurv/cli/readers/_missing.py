"""The ways in which a cell of text says that it has no value, in lower case."""

# What a spreadsheet shows, and saves as text, for a formula that failed.
_SPREADSHEET_ERRORS = {
    "Excel": "#null! #div/0! #value! #ref! #name? #num! #n/a #getting_data #spill! #calc! #field! #blocked! "
    "#connect! #busy! #unknown! #external! #python! #timeout!",
    "Google Sheets": "#error!",
    "LibreOffice": " ".join(f"err:{code}" for code in range(501, 541)),
    "German": "#wert! #bezug! #zahl! #nv #überlauf! #kalk!",
    "French": "#nul! #valeur! #nom? #nombre!",
    "Spanish": "#¡nulo! #¡div/0! #¡valor! #¡ref! #¿nombre? #¡num! #n/d",
    "Italian and Portuguese": "#nullo! #valore! #rif! #nome? #nulo! #valor! #núm!",
    "Dutch": "#leeg! #deel/0! #waarde! #verw! #naam? #getal! #n/b",
}

MISSING = {"", "na", "n/a", "<na>", "nan", "null", "\\n", ".", *" ".join(_SPREADSHEET_ERRORS.values()).split()}
# The further words could be real levels of a category, so they mean missing only among numbers or dates.
BLANKS = MISSING | {"none", "missing", "unknown", "nil", "nat", "n.a.", "n.a", "-", "--", "–", "—", "?", ".."}

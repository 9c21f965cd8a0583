# Reads cbindgen's declarations and then a template, and prints the header.
# In the template, "== TITLE" is a heading and "@ NAME..." stands for those declarations.

function fail(why) {
    print "cdafs.h.in: " why >"/dev/stderr"
    failed = 1
}

# Files the declaration that has been read, with its comment, under its name.
function keep(    name) {
    if (code == "") return
    name = code
    if (sub(/^#define /, "", name)) sub(/ .*/, "", name)
    else if (sub(/^typedef [^(]*\(\*/, "", name)) sub(/\).*/, "", name)
    else { sub(/\(.*|;$/, "", name); sub(/.*[ *]/, "", name) }
    declarations[name] = text
    code = text = ""
}

NR == FNR {
    if ($0 == "") { keep(); next }
    text = text $0 "\n"
    if ($0 !~ /^ *\/\//) code = code $0
    next
}

FNR == 1 { keep() }

/^== / {
    printf "/* ---- %s ", substr($0, 4)
    for (column = length($0); column < 91; column++) printf "-"
    print " */"
    next
}

/^@ / {
    for (i = 2; i <= NF; i++) {
        if (!($i in declarations)) { fail($i " is not in the source, or is listed twice"); continue }
        # A blank line sets a comment's declaration apart. Those with none stand together.
        has_comment = declarations[$i] ~ /^\/\//
        if (i > 2 && (has_comment || had_comment)) print ""
        had_comment = has_comment
        printf "%s", declarations[$i]
        delete declarations[$i]
    }
    print ""
    next
}

{ print }

END {
    for (name in declarations) fail(name " has no place: list it under a heading")
    exit failed
}

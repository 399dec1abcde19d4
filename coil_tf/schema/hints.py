"""What a column's name suggests. Its values must bear that out."""

import re
import unicodedata

import numpy as np

from coil_tf.base.trees import in_number_order
from coil_tf.schema import names
from coil_tf.schema.matching import picked_by


def _words(choices: str) -> re.Pattern[str]:
    return re.compile(rf"(^|_)({choices})(_|\d|$)")


TIME_UNIT = r"[mµμun]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|steps?|frames?"
NO_MEASURE = re.compile(
    rf"{TIME_UNIT}|[-%#$€£¥]|eur|usd|gbp|chf|points?|pts|int|bool|float|id|no|index|count|total|sum"
)

# Columns that are about a step, or that follow from it, and so are no part of its observation or action.
OTHER_STEP = re.compile(_words("next|prev|previous").pattern + r"|^new_(obs|state)|_prime")
LATER = _words("after|following|future|later|new|lead|plus|tp1|resulting|t_1")
EARLIER = _words("before|last|lag(ged)?|old|past|prior|minus|tm1")
ID = re.compile(_words("id|idx|uuid|seed|unnamed").pattern + r"|^(index|row|row_\w+|no|nr|level_0|global_step|)$")
TIME = re.compile(_words("timestamp|date|datetime").pattern + r"|^(time|time_m?s|wall_time|elapsed\w*|ts|epoch)$")
COUNTER = _words(r"batch|lot|charge|order|sample|record|seq\w*|number|num|no|nr|index|cycle|day|tag|row|zeile")
RISING = _words("seq(uence|no|num)?|timestamp")  # these never count down
ORDER = re.compile(RISING.pattern + r"|^(ticks?|time|time_m?s|wall_time|elapsed\w*|ts)$")
OUTCOME = _words("rewards?|advantages?|success")
# These mean something else in a plant or a shop: a heat index, a return pipe, a discount.
JARGON = _words("infos?|probs?|probability|probabilities|logp|logprobs?|logits?|mask|dist|name|index|returns?|discount")
EVERYDAY_JARGON = _words("dist|index|discount|mask|probability|returns?")
PROPENSITY = _words(r"propensit\w+|pscore|prob\w*|likelihood|ips|ipw")
RETURN_PIPE = _words("return_(temp|temperature|air|water|flow|pressure|line)")

REMARK = _words(
    "comments?|notes?|remarks?|description|message|text|kommentar|bemerkung(en)?|notiz|commentaires?|remarques?"
    "|comentarios?|observaciones|opmerking(en)?|file|filename|path|url|version"
)
WORDED_OUTCOME = _words(
    "outcome|results?|verdict|grade|rating|won|winner|reason|termination|done|ergebnis|resultat|resultado|esito"
    "|actions?|aktion|accion|decision|chosen|choice|command"
)
MACHINE = _words(
    "machine|unit|site|device|asset|equipment|line|plant|room|building|zone|station|store|vehicle|meter|pump|tank"
    "|boiler|turbine|location|house|name|id|maschine|anlage|gerat|linie|raum|gebaude|standort|maquina|equipo|macchina"
)
PERSON = _words(
    "operator|shift|crew|team|user|driver|pilot|technician|supervisor|author|agent|policy|controller|strategy|expert"
    "|bediener|schicht|fahrer|benutzer|operateur|equipe|operador|turno|operatore|ploeg|оператор|смена"
)
MODE = re.compile(_words("mode|modo|modus|tryb|режим|auto|manual").pattern + r"|betriebs(art|modus)|模式|モード")
BY_HAND = _words("auto|manual")
AUTOMATIC = re.compile(r"auto(mati\w+)?|авто\w*|自动|自動")
MANUAL = re.compile(r"man|manu[ae]l\w*|hand\w*|ручн\w*|手动|手動")
PROCESS = re.compile(r"(heat|cool|heiz|kuhl|chauff|(dis)?charg|defrost|summer|sommer|winter|hiver)\w*")

COST = re.compile(
    _words("costs?|couts?|cost[eo]s?|costi|custos?|koszty?|penalty|penalties|penalite|expenses?|spend|strafe").pattern
    + r"|kosten(_|$)|kostnad|omkostning|kustannu|maliyet|стоимость|затраты|成本|费用|費用|コスト|비용"
)
PRICE = _words("price|preis|prix|precio|prezzo|tariff?|unit|unitaire|unitario|factor|weight|coefficient|limit|budget")
TARIFF = _words("prices?|preis|prix|precio|prezzo|prijs|tariff?s?|tarifa")
METERED = _words("power|energy|consumption|meter|fuel|gas|electricity|[km]?wh?|watts?|leistung|energie|verbrauch")
METERED_UNIT = re.compile(r"(?i)[kmg]?(wh?|va|j)|watts?|btu(/h)?")
FORESEEN = _words("forecast|expected|planned|target|prognose")
PER = re.compile(rf"(/|\b(per|pro|par|por|je) )(?! *({TIME_UNIT}|interval|period|row|stunde|heure|hora)\b)")
RUNNING = re.compile(_words(r"cum|cumul\w*|accum\w*|acumul\w*|running|[ym]td|to_date|so_far").pattern + "|kumul")
TOTAL = re.compile(_words("total|totale|overall").pattern + "|^gesamt")


def key(name: str) -> str:
    """The plain name without accents, which the patterns here are written for."""
    return re.sub(r"(?<=[a-z])[\u0300-\u036f]", "", unicodedata.normalize("NFD", names.plain(name)))


def says(pattern: re.Pattern[str], name: str) -> bool:
    return bool(pattern.search(unicodedata.normalize("NFC", key(name))))


def unit(name: str) -> str:
    found = re.search(r"(?<=\w)\s*[(\[]([^\d\])][^\])]*)[)\]]\s*$", name)
    return found[1].strip() if found else ""


def is_measured(name: str) -> bool:
    """Whether it has a unit that no id, counter, time or reward has."""
    return bool(unit(name)) and not NO_MEASURE.fullmatch(unit(name).lower())


def is_about_step(name: str) -> bool:
    return any(says(pattern, name) for pattern in (OTHER_STEP, ID, TIME, OUTCOME, JARGON))


def is_cost(name: str) -> bool:
    """A price, such as `Cost per kWh`, is none."""
    priced = says(PRICE, name) or PER.search(name.lower().replace("_", " "))
    return says(COST, name) and not priced and not says(FORESEEN, name) and not says(OTHER_STEP, name)


def is_price(name: str) -> bool:
    return says(TARIFF, name) or bool(re.search(r"(?i)/ ?[km]wh", name))


def is_metered(name: str) -> bool:
    """Return whether it is named like power or energy that is used."""
    return (says(METERED, name) or bool(METERED_UNIT.fullmatch(unit(name)))) and not says(FORESEEN, name)


def family(columns: list[str], stems: tuple[str, ...], least_worded: int) -> list[str]:
    """The columns under the first stem that has any: `obs`, or `obs_0`, `obs_1`, or `obs_angle`, `obs_speed`."""
    plain = {name: names.plain(name) for name in columns}
    for stem in stems:
        numbered = [name for name in columns if re.fullmatch(rf"{stem}(_?\d+)*", plain[name])]
        worded = [n for n in columns if len(stem) > 1 and re.match(rf"{stem}_\D", plain[n]) and not is_about_step(n)]
        # Beside `action`, a column such as `action_cost` is something else; beside `obs_0`, `obs_goal` is not.
        if numbered:
            members = {*numbered, *(worded if least_worded > 1 else ())}
            return in_number_order([name for name in columns if name in members])
        if len(worded) >= least_worded:
            return in_number_order(worded)
    return []


def names_actions(columns: list[str], patterns: tuple[str, ...]) -> bool:
    return bool(picked_by(patterns, columns) if patterns else family(columns, names.ACTION, least_worded=1))


def looks_like_ids(name: str, values: np.ndarray) -> bool:
    """Whole numbers that come again and again, and are named like ids or lie far apart on no scale."""
    different, counts = np.unique(values, return_counts=True)
    if len(different) < 3 or (different != np.rint(different)).any() or not 0 <= different[0] <= different[-1] < 2**53:
        return False
    if says(ID, name) and key(name).endswith(("id", "idx")) and not unit(name):
        return bool(counts.mean() >= 2)
    gaps = np.diff(different).astype(np.int64)
    scattered = len(gaps) >= 10 and np.gcd.reduce(gaps) == 1 and np.median(gaps) >= 20 and gaps.std() > gaps.mean() / 2
    same_length = len(str(int(different[0]))) == len(str(int(different[-1]))) > 4
    return bool(scattered and same_length and np.median(counts) >= 3 and not unit(name))

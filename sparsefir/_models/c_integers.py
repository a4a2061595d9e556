"""The statements of a controller's C code in integer arithmetic, and what its header adds."""

from collections.abc import Iterator, Sequence

from sparsefir._models.fixed_point import FixedPoint, Term, Word

HELPERS = """\
static inline int64_t clamped(int64_t value, int64_t low, int64_t high)
{
    return value < low ? low : value > high ? high : value;
}

/* Divide by 2^shift, round half away from zero, and saturate. */
static inline int64_t narrowed(int64_t sum, int shift, int64_t low, int64_t high)
{
    const int64_t unit = INT64_C(1) << shift;
    return clamped((sum < 0 ? sum - unit / 2 : sum + unit / 2) / unit, low, high);
}

"""


def statements(code: FixedPoint) -> list[str]:
    """Return one step, as `FixedPoint.filter` takes it."""
    n, ny, nu = len(code.states), len(code.y_scale), len(code.u_scale)
    names = [
        f"{signal}{j}" for signal, size in (("x", n), ("y", ny), ("d", nu)) for j in range(size)
    ]
    sources = [*(f"s->x[{j}]" for j in range(n)), *(f"y[{j}]" for j in range(ny))]
    read = {term.operand for row in (*code.controls, *code.states) for term in row.terms}
    lines = ["(void)s;", "(void)y;"]
    lines += [f"const int64_t {names[j]} = {x};" for j, x in enumerate(sources) if j in read]
    for i, (terms, word, excess) in enumerate(code.controls):
        lines.append(f"const int64_t v{i} = {_sum(terms, names)};")
        lines.append(f"u[{i}] = (int{code.bits}_t){_narrowed(f'v{i}', word)};")
        if excess and n + ny + i in read:
            low, high = (_constant(end << word.shift) for end in word[1:])
            kept = f"clamped(v{i}, {low}, {high}) - v{i}"
            lines.append(f"const int64_t d{i} = {_narrowed(kept, excess)};")
    for j, (terms, word, _) in enumerate(code.states):
        lines.append(f"s->x[{j}] = (int32_t){_narrowed(_sum(terms, names), word)};")
    return lines


def _constant(number: int) -> str:
    return str(number) if abs(number) < 2**15 else f"{'-' * (number < 0)}INT64_C({abs(number)})"


def _narrowed(total: str, word: Word) -> str:
    return (
        f"narrowed({total},\n        {word.shift}, {_constant(word.low)}, {_constant(word.high)})"
    )


def _sum(terms: Sequence[Term], names: Sequence[str]) -> str:
    texts = (
        f"{_constant(factor)} * {names[j]}" + f" / (INT64_C(1) << {shift})" * bool(shift)
        for factor, shift, j in terms
    )
    return "\n        + ".join(texts).replace("+ -", "- ") or "0"


def scales(code: FixedPoint, prefix: str) -> Iterator[str]:
    """Yield a macro for what one count of each signal stands for."""
    for signal, values in ("y", code.y_scale), ("u", code.u_scale):
        for j, scale in enumerate(values.tolist()):
            name = f"{prefix}_{signal.upper()}{j}_SCALE"
            yield f"#define {name} {scale!r} /* a count of {signal}[{j}] */"


def contract(code: FixedPoint) -> Iterator[str]:
    """Yield the paragraphs on scaling and overflow."""
    ranges = dict.fromkeys(f"{x:g}" for x in code.input_range)
    stated = ", ".join(ranges if len(ranges) == 1 else (f"{x:g}" for x in code.input_range))
    yield (
        f"SCALING. y and u are counts, and each stands for its count times its SCALE below. The "
        f"words of y hold the stated input_range, a modulus of {stated}. Clip y to its word; do "
        "not let it wrap around. No input makes the arithmetic overflow."
    )
    if code.is_bounded:
        yield "RANGES. No input takes a state or a control beyond its word."
    else:
        yield (
            "RANGES. The law integrates, or nearly, and no limits bound it. So this code assumes "
            "SATURATING ARITHMETIC: a state or a control stops at the end of its word, which no "
            "certificate covers. sparsefir.anti_windup gives it limits, with a proof."
        )

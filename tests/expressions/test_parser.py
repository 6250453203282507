import ast
import operator
import random

import pytest

from epiplan import expressions as ex
from epiplan.errors import InputError

OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
PYTHON = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}


def bracketed(node):
    match node:
        case ex.Name():
            return node.name
        case ex.Negation():
            return f"(-{bracketed(node.operands[0])})"
    signs = node.operators if isinstance(node, ex.Chain) else ("^",)
    text = bracketed(node.operands[0])
    for sign, operand in zip(signs, node.operands[1:], strict=True):
        text = f"({text}{sign}{bracketed(operand)})"
    return text


def bracketed_by_python(node):
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.UnaryOp):
        return f"(-{bracketed_by_python(node.operand)})"
    left, right = bracketed_by_python(node.left), bracketed_by_python(node.right)
    return f"({left}{PYTHON[type(node.op)]}{right})"


def random_text(rng, depth=4):
    if depth == 0:
        return rng.choice("abc")
    left, right = random_text(rng, depth - 1), random_text(rng, rng.randrange(depth))
    form = rng.choice(["{} {} {}", "({} {} {})", "-{} {} {}", "{} {} -{}"])
    return form.format(left, rng.choice([*OPERATORS, "**"]), right)


def test_precedence_is_pythons_and_text_reads_back():
    rng = random.Random(1)
    for _ in range(500):
        text = random_text(rng)
        root = ex.parse(text).root
        assert bracketed(root) == bracketed_by_python(ast.parse(text, mode="eval").body)
        assert ex.parse(ex.to_text(root)).root == root


@pytest.mark.parametrize(
    "text",
    [
        'P(peak(I["old"]) <= 300 and 0 < x <= 1 or y > 2) >= 0.95',
        "Gamma(shape=2, interval95=[1, 2.5e-07])",
        '(C @ x)["a"] * C["a", "65+"]',
        "lambda * β + R₀ - import",
    ],
)
def test_canonical_text_is_kept(text):
    assert ex.to_text(ex.parse(text).root) == text


def test_typographic_operators_mean_the_plain_ones():
    assert ex.parse("a × b − c ≤ 1_000").root == ex.parse("a*b - c <= 1000").root


@pytest.mark.parametrize(
    ("text", "column", "hint"),
    [
        ("2 beta", 2, "to multiply, write \\*"),
        ("a * (b + c", 4, "never closed"),
        ("a + ", 3, "ends where"),
        ("", 0, "ends where"),
        ("a + b)", 5, "never opened"),
        ("I = 3", 2, "<=, >= or =="),
        ("I <= 5%", 6, "fraction"),
        ("I <= 0,5", 6, "comma"),
        ("I[“old”]", 2, "curly quote"),
        ("a – b", 2, "dash"),
        ("1e999", 0, "too large"),
        ("f(a=1, a=2)", 7, "twice"),
        ("os.system('x')", 2, "not '.'"),
    ],
)
def test_errors_point_at_the_fault(text, column, hint):
    with pytest.raises(InputError, match=hint) as caught:
        ex.parse(text, "flows.x")
    first, _, carets = str(caught.value).split("\n")
    assert first.startswith("flows.x: ")
    assert carets.index("^") == 4 + column


@pytest.mark.parametrize("text", ["(" * 500 + "a", "-" * 500 + "a", "a^" * 500 + "a", "f(" * 500])
def test_deep_nesting_is_refused(text):
    with pytest.raises(InputError, match="nesting is limited"):
        ex.parse(text)


def test_length_is_limited_and_a_fault_in_a_long_text_is_shown_briefly():
    with pytest.raises(InputError, match="limit is 100,000"):
        ex.parse("a+" * 50_001)
    with pytest.raises(InputError) as caught:
        ex.parse("a+" * 5000 + "$" + "+a" * 5000)
    _, shown, carets = str(caught.value).split("\n")
    assert len(shown) < 110
    assert shown[carets.index("^")] == "$"


def test_any_text_parses_or_raises_an_input_error():
    rng, parsed = random.Random(2), 0
    pieces = [*"a1.e+-*/^()[],<=>\"' @", "and", "f("]
    for _ in range(5000):
        try:
            root = ex.parse("".join(rng.choices(pieces, k=rng.randrange(7)))).root
        except InputError:
            continue
        parsed += 1
        assert ex.parse(ex.to_text(root)).root == root
    assert parsed > 50


def test_the_same_text_keeps_the_place_of_each_use():
    for place in ("first", "second"):
        assert ex.parse("a + b", place).place == place
        with pytest.raises(InputError, match=f"^{place}: "):
            ex.parse("a +", place)

"""Writing LLVM functions with Python's operators and `for` loops.

The Python code runs once, and what it does is written down: `a * b` emits a multiplication, and
`for i in f.range(n)` emits a loop around its body. Pointers count bytes.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from llvmlite import ir

POINTER = ir.PointerType()
INDEX = ir.IntType(64)
WORD = ir.IntType(32)


def _element(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


class Value:
    """A pointer, a number, or a vector of numbers."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    def _new(self, raw: Any) -> "Value":
        return Value(self.builder, raw)

    def like(self, x: Any) -> "Value":
        """A Python number as a constant of this type."""
        if isinstance(x, Value):
            return x
        kind = INDEX if self._is_pointer else self.raw.type
        x = x if isinstance(_element(kind), ir.IntType) else float(x)
        return self._new(ir.Constant(kind, [x] * kind.count if _element(kind) is not kind else x))

    @property
    def _is_pointer(self) -> bool:
        return isinstance(self.raw.type, ir.PointerType)

    @property
    def _is_integer(self) -> bool:
        return isinstance(_element(self.raw.type), ir.IntType)

    def _binary(self, name: str, other: Any) -> "Value":
        emit = getattr(self.builder, name if self._is_integer else "f" + name)
        return self._new(emit(self.raw, self.like(other).raw))

    def _compare(self, sign: str, other: Any) -> "Value":
        b = self.builder
        emit = b.fcmp_unordered if sign == "!=" else b.fcmp_ordered
        emit = b.icmp_signed if self._is_integer else emit
        return self._new(emit(sign, self.raw, self.like(other).raw))

    def __add__(self, other: Any) -> "Value":
        if self._is_pointer:
            steps = [self.like(other).raw]
            return self._new(self.builder.gep(self.raw, steps, source_etype=ir.IntType(8)))
        return self._binary("add", other)

    def __sub__(self, other: Any) -> "Value":
        return self._binary("sub", other)

    def __mul__(self, other: Any) -> "Value":
        return self._binary("mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self._binary("div", other)

    def __rtruediv__(self, other: Any) -> "Value":
        return self.like(other) / self

    def __floordiv__(self, other: Any) -> "Value":
        """Of integers that are not negative."""
        return self._binary("udiv", other)

    def __and__(self, other: Any) -> "Value":
        return self._binary("and_", other)

    def __or__(self, other: Any) -> "Value":
        return self._binary("or_", other)

    def __xor__(self, other: Any) -> "Value":
        return self._binary("xor", other)

    def __lshift__(self, other: Any) -> "Value":
        return self._binary("shl", other)

    def __rshift__(self, other: Any) -> "Value":
        return self._binary("ashr", other)

    def __lt__(self, other: Any) -> "Value":
        return self._compare("<", other)

    def __le__(self, other: Any) -> "Value":
        return self._compare("<=", other)

    def __gt__(self, other: Any) -> "Value":
        return self._compare(">", other)

    def equals(self, other: Any) -> "Value":
        return self._compare("==", other)

    def differs(self, other: Any) -> "Value":
        return self._compare("!=", other)

    def chosen(self, condition: "Value", otherwise: Any) -> "Value":
        """This where the condition holds."""
        return self._new(self.builder.select(condition.raw, self.raw, self.like(otherwise).raw))

    def larger(self, other: Any) -> "Value":
        return self.chosen(self > other, other)

    def smaller(self, other: Any) -> "Value":
        return self.chosen(self < other, other)

    def any(self) -> "Value":
        """Of a vector of conditions."""
        return self.cast("bitcast", ir.IntType(self.raw.type.count)).differs(0)

    def cast(self, how: str, kind: Any) -> "Value":
        return self._new(getattr(self.builder, how)(self.raw, kind))

    def intrinsic(self, name: str, *others: "Value") -> "Value":
        kind = self.raw.type
        return self._called(f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", *others)

    def _called(self, name: str, *others: "Value") -> "Value":
        module, arguments = self.builder.module, [x.raw for x in (self, *others)]
        signature = ir.FunctionType(self.raw.type, [x.type for x in arguments])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self._new(self.builder.call(function, arguments))

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs")

    def plus_product(self, a: "Value", b: "Value") -> "Value":
        return a.intrinsic("fmuladd", b, self)

    def lane(self, k: int) -> "Value":
        return self._new(self.builder.extract_element(self.raw, WORD(k)))

    def spread(self, lanes: int) -> "Value":
        """This number in each lane."""
        x = self._new(ir.Constant(ir.VectorType(self.raw.type, lanes), None)).with_lane(0, self)
        return x.shuffled(x, [0] * lanes)

    def with_lane(self, k: int, x: "Value") -> "Value":
        return self._new(self.builder.insert_element(self.raw, x.raw, WORD(k)))

    def shuffled(self, other: "Value", picks: Sequence[int]) -> "Value":
        """Lanes picked from this vector followed by the other."""
        mask = ir.Constant(ir.VectorType(WORD, len(picks)), list(picks))
        return self._new(self.builder.shuffle_vector(self.raw, other.raw, mask))

    def permuted(self, picks: "Value") -> "Value":
        """Lane k is lane picks[k] modulo their number. For AVX2 and AVX-512, by 32-bit parts."""
        kind, count = self.raw.type, picks.raw.type.count
        if kind.element == ir.DoubleType():
            picks = picks.shuffled(picks, [k // 2 for k in range(2 * count)])
            picks = picks * 2 + self._new(ir.Constant(picks.raw.type, [0, 1] * count))
        parts = self.cast("bitcast", ir.VectorType(ir.FloatType(), picks.raw.type.count))
        name = "avx2.permps" if picks.raw.type.count == 8 else "avx512.permvar.sf.512"
        return parts._called(f"llvm.x86.{name}", picks).cast("bitcast", kind)

    def load(self, kind: Any) -> "Value":
        return self._new(self.builder.load(self.raw, align=4, typ=kind))

    def store(self, x: "Value") -> None:
        self.builder.store(x.raw, self.raw, align=4)

    def word(self, k: Any = 0) -> "Value":
        """Entry k of the table of 32-bit integers at this pointer."""
        return (self + k * 4).load(WORD).cast("zext", INDEX)


class Variable:
    """A value that a loop carries along. The optimiser keeps it in a register."""

    def __init__(self, initial: Value) -> None:
        self._builder = builder = initial.builder
        with builder.goto_entry_block():
            self._slot = builder.alloca(initial.raw.type)
            self._slot.type = POINTER
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(self._builder, self._builder.load(self._slot, typ=self._slot.allocated_type))

    @value.setter
    def value(self, x: Value) -> None:
        self._builder.store(x.raw, self._slot)


class Function:
    """A function without a result, being written."""

    def __init__(self, module: Any, name: str, arguments: Sequence[Any]) -> None:
        self.raw = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), name)
        self.raw.attributes.add("noinline")
        self.raw.attributes.add("nounwind")
        self.builder = ir.IRBuilder(self.raw.append_basic_block())
        self.arguments = [Value(self.builder, x) for x in self.raw.args]
        self._go_on_in(self.block())

    def block(self) -> Any:
        return self.raw.append_basic_block()

    def _go_on_in(self, block: Any) -> None:
        self.builder.branch(block)
        self.builder.position_at_end(block)

    def constant(self, kind: Any, x: float) -> Value:
        return Value(self.builder, ir.Constant(kind, None)).like(x)

    def memory(self, size: int) -> Value:
        """A pointer to so many bytes on the stack."""
        with self.builder.goto_entry_block():
            slot = self.builder.alloca(ir.IntType(8), size)
        slot.type = POINTER
        return Value(self.builder, slot)

    def range(self, start: Any, stop: Any = None, step: Any = 1) -> Iterator[Value]:
        start, stop = (0, start) if stop is None else (start, stop)
        counter = Variable(self.constant(INDEX, 0) + start)
        test, body, done = self.block(), self.block(), self.block()
        self._go_on_in(test)
        i = counter.value
        self.builder.cbranch((i < stop).raw, body, done)
        self.builder.position_at_end(body)
        yield i
        counter.value = i + step
        self.builder.branch(test)
        self.builder.position_at_end(done)

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self.builder.if_then(condition.raw):
            yield

    def either(self, condition: Value) -> Iterator[bool]:
        """A loop whose body is written once for each case."""
        with self.builder.if_else(condition.raw) as cases:
            for holds, case in zip((True, False), cases, strict=True):
                with case:
                    yield holds

    def dispatch(self, position: Variable, numbers: dict[str, int], size: int) -> Iterator[Any]:
        """Go through entries of `size` bytes, until one starts with none of the `numbers`.

        Yields each name and a pointer to its entry, for writing what it does.
        """
        fetch, stop = self.block(), self.block()
        self._go_on_in(fetch)
        at = position.value
        position.value = at + size
        switch = self.builder.switch(at.word().raw, stop)
        for name, number in numbers.items():
            switch.add_case(number, block := self.block())
            self.builder.position_at_end(block)
            yield name, at
            self.builder.branch(fetch)
        self.builder.position_at_end(stop)

    def call(self, other: "Function", *arguments: Value) -> None:
        self.builder.call(other.raw, [x.raw for x in arguments])

"""SciPy's BLAS and LAPACK for Numba kernels, in place and on row-major views.

Matrices may be slices of larger ones, as long as each row is contiguous. Triangular and symmetric
matrices use their lower triangle. Fortran sees every matrix transposed, hence the swapped
arguments. Routines are linked by name, not by address, so that Numba can cache their callers.
"""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import get_cython_function_address, intrinsic

from pymc_demf.linalg.compiling import Function, kernel_with

_N, _T, _U, _L, _R = (ord(letter) for letter in "NTULR")
_PANEL = 48
# Up to here, a product by columns is faster than repacking the matrix.
_FEW_COLUMNS = 3


def _typed(signature: str) -> Callable[[Function], Function]:
    """A kernel with one signature, in which M is any matrix: callers add no variants to compile."""
    return kernel_with(signature.replace("M", "f8[:, :]"))


def _routine(library: str, name: str) -> Callable[[tuple], int]:
    """A function of one tuple: the Fortran arguments. LAPACK's `info` is added and returned."""
    symbol = f"pymc_demf_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        pointers = []
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, values[0]), strict=True
        ):
            if isinstance(kind, types.Array):
                pointers.append(context.make_array(kind)(context, builder, value).data)
            else:
                wanted = types.float64 if isinstance(kind, types.Float) else types.int32
                value = context.cast(builder, value, kind, wanted)
                pointers.append(cgutils.alloca_once_value(builder, value))
        info = cgutils.alloca_once_value(builder, ir.Constant(ir.IntType(32), 0))
        if library == "lapack":
            pointers.append(info)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(
            cgutils.get_or_insert_function(builder.module, prototype, symbol),
            [builder.bitcast(pointer, cgutils.voidptr_t) for pointer in pointers],
        )
        return builder.load(info)

    return intrinsic(lambda context, arguments: (types.int32(arguments), generate))


_dgemm, _dgemv, _dsymm, _dsymv, _dsyrk, _dtrsm, _dtrmm = (
    _routine("blas", name)
    for name in ("dgemm", "dgemv", "dsymm", "dsymv", "dsyrk", "dtrsm", "dtrmm")
)
_dpotrf, _dtrtri, _dlauum = (_routine("lapack", name) for name in ("dpotrf", "dtrtri", "dlauum"))


@_typed("i8(M)")
def _lead(a: np.ndarray) -> int:
    return max(a.strides[0] // 8, a.shape[1], 1)


@_typed("void(f8, M, i8, M, i8, f8, M)")
def gemm(
    alpha: float, a: np.ndarray, ta: int, b: np.ndarray, tb: int, beta: float, c: np.ndarray
) -> None:
    """c ← alpha op(a) op(b) + beta c, where op transposes if `ta` or `tb` is 1."""
    m, n = c.shape
    k = a.shape[0] if ta else a.shape[1]
    if n == 1 and k and not tb:
        flag = _N if ta else _T
        _dgemv((flag, a.shape[1], len(a), alpha, a, _lead(a), b, _lead(b), beta, c, _lead(c)))
        return
    fa, fb = _T if ta else _N, _T if tb else _N
    _dgemm((fb, fa, n, m, k, alpha, b, _lead(b), a, _lead(a), beta, c, _lead(c)))


@_typed("void(f8, M, i8, M, f8, M)")
def symm(
    alpha: float, a: np.ndarray, upper: int, b: np.ndarray, beta: float, c: np.ndarray
) -> None:
    """c ← alpha a b + beta c, for a symmetric a that is in its upper triangle if `upper` is 1."""
    side = _L if upper else _U
    if c.shape[1] > _FEW_COLUMNS:
        _dsymm((_R, side, c.shape[1], len(c), alpha, a, _lead(a), b, _lead(b), beta, c, _lead(c)))
        return
    for k in range(c.shape[1]):
        _dsymv((side, len(a), alpha, a, _lead(a), b[:, k:], _lead(b), beta, c[:, k:], _lead(c)))


@_typed("void(f8, M, i8, f8, M)")
def syrk(alpha: float, a: np.ndarray, ta: int, beta: float, c: np.ndarray) -> None:
    """The lower triangle of c ← alpha op(a) op(a)ᵀ + beta c."""
    k = a.shape[0] if ta else a.shape[1]
    _dsyrk((_U, _N if ta else _T, len(c), k, alpha, a, _lead(a), beta, c, _lead(c)))


@_typed("void(M, i8, M, i8)")
def trsm(lower: np.ndarray, transpose: int, b: np.ndarray, right: int) -> None:
    """b ← op(lower)⁻¹ b, or b op(lower)⁻¹ if `right` is 1."""
    side, flag = _L if right else _R, _T if transpose else _N
    _dtrsm((side, _U, flag, _N, b.shape[1], len(b), 1.0, lower, _lead(lower), b, _lead(b)))


@_typed("void(M, i8, M, i8)")
def trmm(lower: np.ndarray, transpose: int, b: np.ndarray, right: int) -> None:
    """b ← op(lower) b, or b op(lower) if `right` is 1."""
    side, flag = _L if right else _R, _T if transpose else _N
    _dtrmm((side, _U, flag, _N, b.shape[1], len(b), 1.0, lower, _lead(lower), b, _lead(b)))


@_typed("f8(M)")
def potrf(a: np.ndarray) -> float:
    """a ← its Cholesky factor. Returns log|a|, or NaN if a is not positive definite."""
    if _dpotrf((_U, len(a), a, _lead(a))) != 0:
        return np.nan
    total = 0.0
    for i in range(len(a)):
        total += 2 * np.log(a[i, i])
    return total if np.isfinite(total) else np.nan


@_typed("void(M)")
def trtri(lower: np.ndarray) -> None:
    """lower ← lower⁻¹."""
    _dtrtri((_U, _N, len(lower), lower, _lead(lower)))


@_typed("f8(M)")
def inverse_root(a: np.ndarray) -> float:
    """`potrf` and then `trtri`, in panels: about twice as fast as OpenBLAS's own two calls."""
    log_det = 0.0
    for lo in range(0, len(a), _PANEL):
        hi = min(lo + _PANEL, len(a))
        corner = a[lo:hi, lo:hi]
        log_det += potrf(corner)
        if np.isnan(log_det):
            break
        trtri(corner)
        trmm(corner, 1, a[hi:, lo:hi], 1)
        syrk(-1.0, a[hi:, lo:hi], 0, 1.0, a[hi:, hi:])
        trmm(a[:lo, :lo], 0, a[lo:hi, :lo], 1)
        trmm(corner, 0, a[lo:hi, :lo], 0)
        for i in range(lo, hi):
            for j in range(lo):
                a[i, j] = -a[i, j]
    return log_det


@_typed("void(M)")
def lauum(lower: np.ndarray) -> None:
    """The lower triangle of lower ← lowerᵀ lower."""
    _dlauum((_U, len(lower), lower, _lead(lower)))


@_typed("void(M)")
def mirror(a: np.ndarray) -> None:
    """Copy the lower triangle onto the upper one, tile by tile for the cache's sake."""
    n = len(a)
    for top in range(0, n, 32):
        for left in range(top, n, 32):
            for i in range(top, min(top + 32, n)):
                for j in range(max(left, i + 1), min(left + 32, n)):
                    a[i, j] = a[j, i]

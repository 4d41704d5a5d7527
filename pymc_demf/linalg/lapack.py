"""SciPy's BLAS and LAPACK routines for use in Numba kernels, in place and on row-major views.

Matrices may be slices of larger ones, as long as each row is contiguous. Triangular and symmetric
matrices use their lower triangle. Fortran sees every matrix transposed, which is why the arguments
are swapped. Routines are linked by name, not by address, so that Numba can cache their callers.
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
# Up to this many columns, multiplying them one at a time is faster than repacking the matrix.
_FEW_COLUMNS = 3


def _typed(signature: str) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function with Numba for this type `signature` only.

    The letter M in `signature` stands for a float64 matrix of any memory layout, so callers cause
    no further variants to be compiled.
    """
    return kernel_with(signature.replace("M", "f8[:, :]"))


def _routine(library: str, name: str) -> Callable[[tuple], int]:
    """Return a Numba intrinsic that calls the routine `name` of SciPy's "blas" or "lapack".

    The intrinsic takes the Fortran arguments as one tuple. It appends LAPACK's `info` argument
    itself and returns its value, which is 0 for BLAS.
    """
    symbol = f"pymc_demf_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        """Emit the LLVM code that calls the routine, passing every argument by reference."""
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
def _stride(a: np.ndarray) -> int:
    """Return the leading dimension of a row-major matrix: the stride between rows, in elements."""
    return max(a.strides[0] // 8, a.shape[1], 1)


@_typed("void(f8, M, i8, M, i8, f8, M)")
def gemm(
    alpha: float, a: np.ndarray, ta: int, b: np.ndarray, tb: int, beta: float, c: np.ndarray
) -> None:
    """Overwrite c with alpha op(a) op(b) + beta c, where op transposes if `ta` or `tb` is 1."""
    m, n = c.shape
    k = a.shape[0] if ta else a.shape[1]
    if n == 1 and k and not tb:
        flag = _N if ta else _T
        _dgemv((flag, a.shape[1], len(a), alpha, a, _stride(a), b, _stride(b), beta, c, _stride(c)))
        return
    fa, fb = _T if ta else _N, _T if tb else _N
    _dgemm((fb, fa, n, m, k, alpha, b, _stride(b), a, _stride(a), beta, c, _stride(c)))


@_typed("void(f8, M, i8, M, f8, M)")
def symm(
    alpha: float, a: np.ndarray, upper: int, b: np.ndarray, beta: float, c: np.ndarray
) -> None:
    """Overwrite c with alpha a b + beta c, for a symmetric matrix a.

    Only the lower triangle of a is read, or only the upper one if `upper` is 1.
    """
    side = _L if upper else _U
    if c.shape[1] > _FEW_COLUMNS:
        _dsymm(
            (_R, side, c.shape[1], len(c), alpha, a, _stride(a), b, _stride(b), beta, c, _stride(c))
        )
        return
    for k in range(c.shape[1]):
        _dsymv(
            (side, len(a), alpha, a, _stride(a), b[:, k:], _stride(b), beta, c[:, k:], _stride(c))
        )


@_typed("void(f8, M, i8, f8, M)")
def syrk(alpha: float, a: np.ndarray, ta: int, beta: float, c: np.ndarray) -> None:
    """Overwrite the lower triangle of c with that of alpha a aᵀ + beta c.

    If `ta` is 1, aᵀa takes the place of a aᵀ.
    """
    k = a.shape[0] if ta else a.shape[1]
    _dsyrk((_U, _N if ta else _T, len(c), k, alpha, a, _stride(a), beta, c, _stride(c)))


@_typed("void(M, i8, M, i8)")
def trsm(lower: np.ndarray, transpose: int, b: np.ndarray, right: int) -> None:
    """Overwrite b with L⁻¹ b, or with b L⁻¹ if `right` is 1.

    L is the lower triangle of `lower`, transposed if `transpose` is 1.
    """
    side, flag = _L if right else _R, _T if transpose else _N
    _dtrsm((side, _U, flag, _N, b.shape[1], len(b), 1.0, lower, _stride(lower), b, _stride(b)))


@_typed("void(M, i8, M, i8)")
def trmm(lower: np.ndarray, transpose: int, b: np.ndarray, right: int) -> None:
    """Overwrite b with L b, or with b L if `right` is 1.

    L is the lower triangle of `lower`, transposed if `transpose` is 1.
    """
    side, flag = _L if right else _R, _T if transpose else _N
    _dtrmm((side, _U, flag, _N, b.shape[1], len(b), 1.0, lower, _stride(lower), b, _stride(b)))


@_typed("f8(M)")
def potrf(a: np.ndarray) -> float:
    """Overwrite the lower triangle of a with its Cholesky factor, and return log|a|.

    The result is NaN if a is not positive definite.
    """
    if _dpotrf((_U, len(a), a, _stride(a))) != 0:
        return np.nan
    total = 0.0
    for i in range(len(a)):
        total += 2 * np.log(a[i, i])
    return total if np.isfinite(total) else np.nan


@_typed("void(M)")
def trtri(lower: np.ndarray) -> None:
    """Overwrite a lower-triangular matrix with its inverse."""
    _dtrtri((_U, _N, len(lower), lower, _stride(lower)))


@_typed("f8(M)")
def inverse_root(a: np.ndarray) -> float:
    """Overwrite the lower triangle of a = L Lᵀ with L⁻¹, and return log|a|.

    The result is NaN if a is not positive definite. Working in panels makes this about twice as
    fast as calling OpenBLAS's `potrf` and then `trtri`.
    """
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
    """Overwrite a lower-triangular matrix L with the lower triangle of LᵀL."""
    _dlauum((_U, len(lower), lower, _stride(lower)))


@_typed("void(M)")
def mirror(a: np.ndarray) -> None:
    """Copy a square matrix's lower triangle onto its upper one, in tiles that fit the cache."""
    n = len(a)
    for top in range(0, n, 32):
        for left in range(top, n, 32):
            for i in range(top, min(top + 32, n)):
                for j in range(max(left, i + 1), min(left + 32, n)):
                    a[i, j] = a[j, i]

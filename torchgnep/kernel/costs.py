"""Where the kernel is faster than torch and the sparse back ends."""

from torchgnep.kernel.inequalities import Inequalities

# Larger matrices leave a core's cache, and are LAPACK's work.
MOST_FACTORED = 400
# The same for one sample's M and A, whose products are fewer.
_MOST_ENTRIES = 2**20
# Matrices with a smaller share of nonzeros are solved as sparse ones by the others.
_SPARSE = 1 / 6
# In nanoseconds: the kernel's factorisation, over the cube of its size; and a sparse
# Newton step, for a batch and for each unknown.
_CUBE, _SPARSE_STEP, _SPARSE_UNKNOWN = 0.025, 1.5e6, 600.0


def is_worthwhile(data: Inequalities) -> bool:
    """Tell whether the kernel should try these samples before the general solver."""
    n, m = data.M.shape[-1], len(data.is_equality)
    factored = n + data.is_equality.count(1)
    if factored > MOST_FACTORED or n * (n + m) > _MOST_ENTRIES or m >= 2**15:
        return False
    if _CUBE * factored**3 <= _SPARSE_STEP / data.batch + _SPARSE_UNKNOWN * (n + m):
        return True
    firsts = [v if v.dim() == 2 else v[0] for v in (data.M, data.A) if v is not None]
    return sum(int(v.count_nonzero()) for v in firsts) > _SPARSE * n * (n + m)

"""Mixed-reference spin-flip TDDFT by full diagonalisation, and its overlaps as sums over determinants.

The reference is a restricted triplet with M_S = 1: closed orbitals i, j, two open ones m, n, k, and virtual
ones a, b. X[p,q] takes an α electron from p (closed, then open) and puts a β electron in q (open, then
virtual), so that the open orbitals are X's last two rows and its first two columns.
"""

import numpy as np

from oracle.arrays import Array, contract
from oracle.job import Job
from oracle.reference import Reference
from oracle.roots import lowest_roots

CLOSED_ROWS, OPEN_ROWS = slice(None, -2), slice(-2, None)
OPEN_COLUMNS, VIRTUAL_COLUMNS = slice(None, 2), slice(2, None)


def spin_flip_orbitals(reference: Reference) -> tuple[Array, Array]:
    """The orbitals of X's rows (N, nocc) and of its columns (N, nvir + 2)."""
    return reference.occupied, np.hstack([reference.occupied[:, OPEN_ROWS], reference.virtual])


def spin_flip_roots(job: Job, reference: Reference) -> tuple[Array, Array]:
    """The lowest eigenvalues λ (S,) and amplitudes X (S, nocc, nvir + 2), of unit norm.

        A[pq,rs] = δ_pr Fβ[q,s] - Fα[p,r] δ_qs - g(pr|qs) + σ a_sr P[pq,rs]

    σ is the parity, g the functional's exchange operator, and a_sr its short-range fraction.
    """
    short_range, long_range, _ = reference.exact_exchange
    if not (short_range or long_range):
        raise ValueError(f"MRSF couples no spin flips with {job.xc!r}, which has no exact exchange")
    rows, columns = spin_flip_orbitals(reference)
    alpha, beta = rows.T @ reference.fock[0] @ rows, columns.T @ reference.fock[1] @ columns
    shape, size = (len(alpha), len(beta)), len(alpha) * len(beta)
    exchange = reference.exchange_integrals(rows, rows, columns, columns).transpose(0, 2, 1, 3)
    matrix = (job.parity * short_range * _spin_pairing(reference) - exchange).reshape(size, size)
    matrix = matrix + np.kron(np.eye(len(alpha)), beta) - np.kron(alpha, np.eye(len(beta)))
    basis = _spin_adapted_flips(shape, job.parity)
    values, vectors = lowest_roots(basis @ matrix @ basis.T, job.nstates)
    return values, (vectors @ basis).reshape(-1, *shape)


def spin_flip_overlap(bra: Array, ket: Array, s: Array, parity: int) -> Array:
    """(S, S) overlaps Σ C[A,B] C'[A',B'] det s[A,A'] det s[B,B'], over α strings A and β strings B.

    `bra` and `ket` are amplitudes (S, nocc, nvir + 2), and s (N, N) is the overlap of their orbitals.
    """
    strings, bra_coefficients = string_coefficients(bra, parity)
    _, ket_coefficients = string_coefficients(ket, parity)
    minors = np.array([[np.linalg.det(s[np.ix_(left, right)]) for right in strings] for left in strings])
    return contract("IAB,AC,BD,JCD->IJ", bra_coefficients, minors, minors, ket_coefficients)


def _spin_pairing(reference: Reference) -> Array:
    """The coupling P[p,q,r,s] between the flips of the triplet's two components, over the bare 1/r.

    P[im,jn] = δ_mn Σ_k (ik|jk) - (im|jn)
    P[ma,nb] = δ_mn Σ_k (ka|kb) - (ma|nb)
    P[im,na] = P[na,im] = (im|na) - (in|ma)
    """
    rows, columns = spin_flip_orbitals(reference)
    integrals = reference.coulomb_integrals(rows, columns, rows, columns)
    im, ma = (CLOSED_ROWS, OPEN_COLUMNS), (OPEN_ROWS, VIRTUAL_COLUMNS)
    imjn, manb, imna = integrals[*im, *im], integrals[*ma, *ma], integrals[*im, *ma]
    pairing = np.zeros_like(integrals)
    pairing[*im, *im] = np.einsum("mn,ikjk->imjn", np.eye(2), imjn) - imjn
    pairing[*ma, *ma] = np.einsum("mn,kakb->manb", np.eye(2), manb) - manb
    pairing[*im, *ma] = imna - imna.transpose(0, 2, 1, 3)
    pairing[*ma, *im] = pairing[*im, *ma].transpose(2, 3, 0, 1)
    return pairing


def _spin_adapted_flips(shape: tuple[int, int], parity: int) -> Array:
    """An orthonormal basis (K, X.size) of the X whose open-open block is traceless (+1) or scalar (-1)."""
    if parity == 1:
        blocks = np.array([[[1, 0], [0, -1]], [[0, 1], [0, 0]], [[0, 0], [1, 0]]])
    else:
        blocks = np.array([[[1, 0], [0, 1]]])
    inside = np.zeros((len(blocks), *shape))
    inside[:, OPEN_ROWS, OPEN_COLUMNS] = blocks / np.linalg.norm(blocks, axis=(1, 2), keepdims=True)
    outside = np.ones(shape, dtype=bool)
    outside[OPEN_ROWS, OPEN_COLUMNS] = False
    return np.vstack([inside.reshape(len(blocks), -1), np.eye(outside.size)[outside.ravel()]])


def string_coefficients(amplitudes: Array, parity: int) -> tuple[list[tuple[int, ...]], Array]:
    """K strings of ascending orbitals, and the states' coefficients C (S, K, K) over (α string, β string).

    C = c + parity cᵀ, where c holds Σ w X[p,q] q†_β p_α |reference⟩ and its transpose is the mirror image.
    w is 1/√2, or ½ in the open-open block, which is its own mirror image. With the α string written first,
    p passes p electrons and q all the others: the sign is (-1)^p, and one that every term shares.
    """
    nstates, nocc, ncolumns = amplitudes.shape
    nclosed = nocc - 2
    alpha = [tuple(r for r in range(nocc) if r != p) for p in range(nocc)]
    beta = [(*range(nclosed), nclosed + q) for q in range(ncolumns)]
    strings = sorted({*alpha, *beta})
    weights = np.full((nocc, ncolumns), 1 / np.sqrt(2))
    weights[OPEN_ROWS, OPEN_COLUMNS] = 1 / 2
    c = np.zeros((nstates, len(strings), len(strings)))
    for (p, q), w in np.ndenumerate(weights):
        c[:, strings.index(alpha[p]), strings.index(beta[q])] = (-1) ** p * w * amplitudes[:, p, q]
    return strings, c + parity * c.swapaxes(1, 2)

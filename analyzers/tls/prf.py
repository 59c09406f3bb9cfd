"""The pseudorandom function of TLS 1.2 (RFC 5246, section 5)."""

from cryptography.hazmat.primitives.hashes import SHA256, HashAlgorithm
from cryptography.hazmat.primitives.hmac import HMAC


def prf(
    secret: bytes, label: bytes, seed: bytes, length: int, hash: type[HashAlgorithm] | HashAlgorithm = SHA256
) -> bytes:
    keyed = HMAC(secret, hash() if isinstance(hash, type) else hash)

    def sign(message: bytes) -> bytes:
        mac = keyed.copy()
        mac.update(message)
        return mac.finalize()

    output, chain = b"", label + seed
    while len(output) < length:
        chain = sign(chain)
        output += sign(chain + label + seed)
    return output[:length]

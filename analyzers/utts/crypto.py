"""The cryptography of pairing (UTTS 6.3) and of data messages (UTTS 4.3)."""

from collections.abc import Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from cryptography.hazmat.primitives import hashes, padding
from cryptography.hazmat.primitives.asymmetric.padding import MGF1, OAEP
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from analyzers.tls.prf import prf
from captures.arrays import Bytes, as_bytes

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey

BLOCK_SIZE = 16
ZERO_IV = bytes(BLOCK_SIZE)
LABEL = "YN Pompa ÖKC -TİM TİM_anahtarları"
# In each table, the first entry is our first reading and the rest are dialects.
LABELS = {
    "utf-8": LABEL.encode(),
    "windows-1254": LABEL.encode("cp1254"),
    "ascii": LABEL.translate(str.maketrans("Öİı", "OIi")).encode("ascii"),
}
OAEP_PADDINGS = {
    "sha1": OAEP(MGF1(hashes.SHA1()), hashes.SHA1(), None),
    "sha256": OAEP(MGF1(hashes.SHA256()), hashes.SHA256(), None),
    "sha256-mgf1-sha1": OAEP(MGF1(hashes.SHA1()), hashes.SHA256(), None),
}


class SessionKeys(NamedTuple):
    """In the order of the key block."""

    tim_key: bytes
    okc_key: bytes
    tim_iv: bytes
    okc_iv: bytes

    def __repr__(self) -> str:
        return "SessionKeys(hidden)"

    def of(self, sender: int) -> tuple[bytes, bytes]:
        return (self.tim_key, self.tim_iv) if sender else (self.okc_key, self.okc_iv)


def derive_keys(master_key: bytes, okc_random: bytes, tim_random: bytes, label: bytes) -> SessionKeys:
    block = prf(master_key, label, okc_random + tim_random, 96)
    return SessionKeys(block[:32], block[32:64], block[64:80], block[80:])


def open_master_key(key: "RSAPrivateKey", sealed: bytes, oaep: str) -> Iterator[tuple[str, bytes, bytes]]:
    """The padding's name, the master key and the ÖKC's random, if the key opens tag A3h."""
    for name, scheme in OAEP_PADDINGS.items():
        if oaep in ("auto", name):
            with suppress(ValueError):
                opened = key.decrypt(sealed, scheme)
                if len(opened) == 48:
                    yield name, opened[:32], opened[32:]
                return


def open_randoms(master_key: bytes, sealed: bytes) -> tuple[bytes, bytes]:
    """Tag A4h under a zero IV. The TİM's random is the second block, so it is right under any IV."""
    opened = Cipher(algorithms.AES(master_key), modes.CBC(ZERO_IV)).decryptor().update(sealed)
    return opened[:BLOCK_SIZE], opened[BLOCK_SIZE:]


def encrypt_blocks(key: bytes, iv: bytes, plaintext: bytes) -> bytes:
    return Cipher(algorithms.AES(key), modes.CBC(iv)).encryptor().update(plaintext)


def encrypt_message(key: bytes, iv: bytes, message: bytes) -> bytes:
    padder = padding.PKCS7(8 * BLOCK_SIZE).padder()
    return encrypt_blocks(key, iv, padder.update(message) + padder.finalize())


def decrypt_run(key: bytes, ciphertexts: Bytes) -> Bytes:
    """Many ciphertexts, back to back, in one CBC pass. Each one's first block still wants its own IV."""
    decryptor = Cipher(algorithms.AES(key), modes.CBC(ZERO_IV)).decryptor()
    return np.array(as_bytes(decryptor.update(ciphertexts.data)))

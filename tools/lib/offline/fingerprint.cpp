// SPDX-License-Identifier: GPL-2.0-or-later
#include "offline/fingerprint.hpp"

#include <openssl/evp.h>
#include <xxhash.h>

#include <memory>

#include "base/error.hpp"

namespace dedup {

uint64_t fingerprint_of(unsigned hash, const Block& bytes) {
  std::array<uint8_t, DD_DIGEST_SIZE> digest{};
  if (hash == DD_HASH_XXHASH64) {
    const __le64 value = __cpu_to_le64(XXH64(bytes.data(), bytes.size(), 0));
    memcpy(digest.data(), &value, sizeof(value));
  } else {
    // EVP_sha256() would look the algorithm up again for every block.
    static const std::unique_ptr<EVP_MD, void (*)(EVP_MD*)> sha256(
        EVP_MD_fetch(nullptr, "SHA256", nullptr), EVP_MD_free);
    if (!sha256 || EVP_Digest(bytes.data(), bytes.size(), digest.data(), nullptr, sha256.get(),
                              nullptr) != 1) {
      throw Error("OpenSSL cannot compute SHA-256: check its configuration");
    }
  }
  return dd_fingerprint_of(digest.data());
}

}  // namespace dedup

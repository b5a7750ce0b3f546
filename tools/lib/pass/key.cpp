// SPDX-License-Identifier: GPL-2.0-or-later
// Members of different versions share one etcd, so the function can never change: AES-256 of the
// number and its purpose, as two little-endian words, cut to the first word.
#include "pass/key.hpp"

#include <openssl/crypto.h>
#include <openssl/evp.h>

#include <cerrno>
#include <memory>

namespace dedup::pass {
namespace {

enum class Purpose : uint64_t { kFingerprint, kKeyId };

void encipher(const Secret& secret, Purpose purpose, std::span<uint64_t> numbers) {
  if (numbers.empty()) return;
  std::vector<std::array<__le64, 2>> blocks;
  blocks.reserve(numbers.size());
  for (const uint64_t number : numbers) {
    blocks.push_back({__cpu_to_le64(number), __cpu_to_le64(static_cast<uint64_t>(purpose))});
  }
  auto* bytes = reinterpret_cast<unsigned char*>(blocks.data());
  const auto size = static_cast<int>(std::span(blocks).size_bytes());
  const std::unique_ptr<EVP_CIPHER_CTX, void (*)(EVP_CIPHER_CTX*)> cipher(EVP_CIPHER_CTX_new(),
                                                                          EVP_CIPHER_CTX_free);
  int done = 0;
  if (!cipher ||
      EVP_EncryptInit_ex(cipher.get(), EVP_aes_256_ecb(), nullptr, secret.data(), nullptr) != 1 ||
      EVP_EncryptUpdate(cipher.get(), bytes, &done, bytes, size) != 1 || done != size) {
    throw Error("OpenSSL cannot encrypt with AES-256: check its configuration");
  }
  for (size_t i = 0; i < numbers.size(); ++i) numbers[i] = __le64_to_cpu(blocks[i][0]);
}

std::optional<Secret> secret_of(const Primitives& volume) {
  std::string digits = volume.send("secret");
  digits.erase(digits.find_last_not_of('\n') + 1);
  if (digits == "none") return std::nullopt;
  Secret secret{};
  size_t size = 0;
  if (OPENSSL_hexstr2buf_ex(secret.data(), secret.size(), &size, digits.c_str(), '\0') != 1 ||
      size != secret.size()) {
    reject_reply("a malformed secret");
  }
  return secret;
}

}  // namespace

FingerprintKey::FingerprintKey(const Secret& secret) : secret_(secret) {
  encipher(secret_, Purpose::kKeyId, {&id_, 1});
}

FingerprintKey FingerprintKey::of(const Primitives& volume) {
  if (const std::optional<Secret> secret = secret_of(volume)) return FingerprintKey(*secret);
  static const FingerprintKey kOwnKey(draw_secret());
  return kOwnKey;
}

void FingerprintKey::apply(std::span<uint64_t> fingerprints) const {
  encipher(secret_, Purpose::kFingerprint, fingerprints);
  for (uint64_t& fingerprint : fingerprints) fingerprint %= kFingerprintsEnd;
}

std::vector<Mapping> FingerprintKey::list(const Primitives& volume, Span span) const {
  return keyed(volume.fingerprints(span));
}

std::vector<Mapping> FingerprintKey::list_common(const Primitives& volume, Span span) const {
  std::vector<Mapping> mappings = volume.fingerprints(span);
  if (volume.is_pool())
    std::erase_if(mappings, [](const Mapping& each) { return dd_has_domain(each.fingerprint); });
  return keyed(std::move(mappings));
}

std::vector<Mapping> FingerprintKey::keyed(std::vector<Mapping> mappings) const {
  std::vector<uint64_t> fingerprints;
  fingerprints.reserve(mappings.size());
  for (const Mapping& mapping : mappings) fingerprints.push_back(mapping.fingerprint);
  apply(fingerprints);
  for (size_t i = 0; i < mappings.size(); ++i) mappings[i].fingerprint = fingerprints[i];
  return mappings;
}

}  // namespace dedup::pass

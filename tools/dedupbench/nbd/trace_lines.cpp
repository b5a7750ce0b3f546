// SPDX-License-Identifier: GPL-2.0-or-later
#include "trace_lines.hpp"

#include <openssl/evp.h>

#include <algorithm>
#include <array>
#include <stdexcept>

namespace dedup::nbd {
namespace {

constexpr uint64_t kSectorBytes = 512;
constexpr uint64_t kBlockBytes = 4096;

void append_md5(std::string& text, std::span<const std::byte> data) {
  // It only names content here, so it may be used where FIPS mode is the default.
  static const EVP_MD* const md5 = EVP_MD_fetch(nullptr, "MD5", "-fips");
  std::array<unsigned char, 16> digest{};
  if (md5 == nullptr ||
      EVP_Digest(data.data(), data.size(), digest.data(), nullptr, md5, nullptr) != 1) {
    throw std::runtime_error("OpenSSL does not offer MD5, which the trace's format needs");
  }
  for (const unsigned char byte : digest) {
    text += "0123456789abcdef"[byte >> 4];
    text += "0123456789abcdef"[byte & 15];
  }
}

}  // namespace

std::string request_lines(uint64_t time_ns, bool write, uint64_t offset,
                          std::span<const std::byte> data) {
  // NBD does not tell which process asked, and a trace has only one device.
  const std::string start = std::to_string(time_ns) + " 0 nbd ";
  std::string text;
  while (!data.empty()) {
    const uint64_t bytes = std::min<uint64_t>(data.size(), kBlockBytes - offset % kBlockBytes);
    text += start + std::to_string(offset / kSectorBytes) + ' ' +
            std::to_string(bytes / kSectorBytes) + (write ? " W 0 0 " : " R 0 0 ");
    const uint64_t piece = bytes == kBlockBytes ? kBlockBytes : kSectorBytes;
    for (uint64_t at = 0; at < bytes; at += piece) append_md5(text, data.subspan(at, piece));
    text += '\n';
    data = data.subspan(bytes);
    offset += bytes;
  }
  return text;
}

std::string flush_line(uint64_t time_ns) { return "#flush " + std::to_string(time_ns) + '\n'; }

}  // namespace dedup::nbd

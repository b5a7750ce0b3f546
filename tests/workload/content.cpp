// SPDX-License-Identifier: GPL-2.0-or-later
#include "content.hpp"

#include <xxhash.h>

#include <algorithm>
#include <bit>
#include <cstring>
#include <set>

namespace workload {
namespace {

using Words = std::array<uint64_t, kSector / sizeof(uint64_t)>;

constexpr uint64_t kPrime1 = 0x9E3779B185EBCA87;
constexpr uint64_t kPrime2 = 0xC2B2AE3D27D4EB4F;

// Modulo 2^64, by Newton's method.
constexpr uint64_t inverse(uint64_t odd) {
  uint64_t result = odd;
  for (int i = 0; i < 5; ++i) result *= 2 - odd * result;
  return result;
}

// xxhash64 feeds words 0 and 4 to the same accumulator, so word 4 can undo a change of word 0.
void make_twin(Words& words) {
  const auto accumulator = [&] {
    return std::rotl(kPrime1 + kPrime2 + words[0] * kPrime2, 31) * kPrime1;
  };
  const uint64_t hash = XXH64(words.data(), kSector, 0);
  const uint64_t before = accumulator();
  words[0] |= kTwin;
  words[4] += (before - accumulator()) * inverse(kPrime2);
  if (XXH64(words.data(), kSector, 0) != hash) throw failure("a twin does not collide");
}

Words words_of(Tag tag, uint64_t sector) {
  Words words{};
  if (tag == kZeros) return words;
  words[0] = tag & ~kTwin;
  words[1] = sector % kSectorsPerBlock;
  uint64_t word = words[0] * kPrime1 + words[1];
  const size_t filled = words.size() / ((tag & kText) != 0 ? 4 : 1);
  for (size_t i = 2; i < filled; ++i) words[i] = word = word * kPrime2 + kPrime1;
  if ((tag & kTwin) != 0 && words[1] == 0) make_twin(words);
  return words;
}

}  // namespace

void fill_sector(std::byte* bytes, Tag tag, uint64_t sector) {
  std::memcpy(bytes, words_of(tag, sector).data(), kSector);
}

bool sector_holds(const std::byte* bytes, Tag tag, uint64_t sector) {
  return std::memcmp(bytes, words_of(tag, sector).data(), kSector) == 0;
}

std::string describe_tag(Tag tag) {
  if (tag == kZeros) return "zeros";
  std::ostringstream text;
  text << "tag 0x" << std::hex << tag;
  return text.str();
}

std::string describe_sector(const std::byte* bytes) {
  Words words;
  std::memcpy(words.data(), bytes, kSector);
  if (!sector_holds(bytes, words[0], words[1])) return "bytes that were never written";
  if (words[0] == kZeros) return "zeros";
  return "sector " + std::to_string(words[1]) + " of " + describe_tag(words[0]);
}

Census take_census(std::span<const Tag> sectors) {
  using Block = std::array<Tag, kSectorsPerBlock>;
  std::set<Block> contents;
  Census census;
  for (size_t first = 0; first < sectors.size(); first += kSectorsPerBlock) {
    Block block;
    std::ranges::copy(sectors.subspan(first, kSectorsPerBlock), block.begin());
    if (block == Block{}) continue;
    ++census.mapped;
    contents.insert(block);
  }
  census.distinct = contents.size();
  return census;
}

}  // namespace workload

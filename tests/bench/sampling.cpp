// SPDX-License-Identifier: GPL-2.0-or-later
// How much of a copy the samples can find, by memory per stored TiB. This runs the module's sample
// table natively, and takes a copy to be found from its first 1 MiB write with a sampled block on.
// Only the ratio matters, so the table is the smallest and the data is scaled to fit.
#include <dm-dedup/policy.h>
#include <dm-dedup/sketch.h>

#include <cstdio>
#include <random>
#include <vector>

namespace {

constexpr uint64_t kMemoryMib = 4;
constexpr uint64_t kWriteBlocks = 256;
constexpr uint64_t kTibWrites = 1 << 20;

// For each write of the copy, whether it hits a sample.
std::vector<bool> copy_everything(uint64_t writes) {
  std::vector<__u64> memory(dd_share_memory(kMemoryMib << 20).samples / sizeof(__u64));
  dd_hints samples{};
  dd_hints_init(&samples, memory.data(), memory.size() * sizeof(__u64));
  std::mt19937_64 original(1);
  std::mt19937_64 copy = original;
  for (uint64_t block = 0; block < writes * kWriteBlocks; ++block) {
    dd_sample_offer(&samples, original() >> 8, block / DD_FINGERPRINT_SLOTS);
  }
  std::vector<bool> hits(writes);
  for (uint64_t block = 0; block < writes * kWriteBlocks; ++block) {
    __u64 page = 0;
    if (dd_sample_find(&samples, copy() >> 8, &page) && page == block / DD_FINGERPRINT_SLOTS) {
      hits[block / kWriteBlocks] = true;
    }
  }
  return hits;
}

double percent_found(const std::vector<bool>& hits, uint64_t writes_per_piece) {
  uint64_t found = 0;
  bool following = false;
  for (uint64_t write = 0; write < hits.size(); ++write) {
    following = hits[write] || (following && write % writes_per_piece != 0);
    found += following ? 1 : 0;
  }
  return 100.0 * found / hits.size();
}

}  // namespace

int main() {
  std::puts("  A native model: % found of a copy made in pieces of this size");
  std::puts("  memory per TiB    1 MiB   16 MiB  256 MiB    1 GiB");
  for (const unsigned mib : {16, 64, 256, 1024}) {
    const std::vector<bool> hits = copy_everything(kTibWrites * kMemoryMib / mib);
    std::printf("  %13uM", mib);
    for (const unsigned piece : {1, 16, 256, 1024})
      std::printf(" %8.1f", percent_found(hits, piece));
    std::puts("");
  }
}

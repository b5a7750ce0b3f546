// SPDX-License-Identifier: GPL-2.0-or-later
// A bit for each block of a device. It takes memory only where bits have been set.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <new>

namespace dedup::adopt {

class Bitmap {
 public:
  explicit Bitmap(uint64_t bits)
      : words_(static_cast<uint64_t*>(calloc(bits / kBits + 1, sizeof(uint64_t)))) {
    if (!words_) throw std::bad_alloc();
  }

  uint64_t count() const { return count_; }
  bool test(uint64_t bit) const { return (words_[bit / kBits] >> bit % kBits & 1) != 0; }

  // How many bits from this one on are like it, up to `most`.
  uint64_t run(uint64_t first, uint64_t most) const {
    const uint64_t flip = test(first) ? ~uint64_t{0} : 0;
    for (uint64_t at = first; at < first + most; at += kBits - at % kBits) {
      if (const uint64_t unlike = (words_[at / kBits] ^ flip) >> at % kBits) {
        return std::min(most, at + std::countr_zero(unlike) - first);
      }
    }
    return most;
  }

  void assign(uint64_t first, uint64_t length, bool value) {
    for (uint64_t bits = 0; length != 0; first += bits, length -= bits) {
      bits = std::min(length, kBits - first % kBits);
      uint64_t& word = words_[first / kBits];
      const uint64_t changed =
          (~uint64_t{0} >> (kBits - bits) << first % kBits) & (value ? ~word : word);
      word ^= changed;
      count_ += value ? std::popcount(changed) : -std::popcount(changed);
    }
  }

  // Calls visit(first, length) for each run of this value in that range.
  template <typename Visit>
  void for_each_run(uint64_t first, uint64_t length, bool value, Visit visit) const {
    for (uint64_t bits = 0; length != 0; first += bits, length -= bits) {
      bits = run(first, length);
      if (test(first) == value) visit(first, bits);
    }
  }

 private:
  static constexpr uint64_t kBits = 64;

  struct Free {
    void operator()(uint64_t* words) const { free(words); }
  };

  std::unique_ptr<uint64_t[], Free> words_;
  uint64_t count_ = 0;
};

}  // namespace dedup::adopt

// SPDX-License-Identifier: GPL-2.0-or-later
#include "image.hpp"

#include <algorithm>
#include <cstring>

#include "base/error.hpp"
#include "script.hpp"

namespace crash {
namespace {

using dedup::Block;
using dedup::kBlockSize;

const Block& junk() {
  static const Block block = [] {
    Block filled;
    filled.fill(std::byte{0xa5});
    return filled;
  }();
  return block;
}

}  // namespace

Image Image::overlay() const {
  Image image(name_, blocks_);
  image.below_ = this;
  return image;
}

Image Image::flattened() const {
  Image image(name_, blocks_);
  for (const Image* layer = this; layer != nullptr; layer = layer->below_)
    image.own_.insert(layer->own_.begin(), layer->own_.end());
  return image;
}

const Block& Image::block_at(uint64_t block) const {
  if (block >= blocks_) throw dedup::Error(name_ + " has no block " + std::to_string(block));
  if (const auto found = own_.find(block); found != own_.end()) return *found->second;
  return below_ != nullptr ? below_->block_at(block) : junk();
}

void Image::read(dedup::PhysicalBlock first, std::span<std::byte> buffer) const {
  for (size_t i = 0; i < buffer.size() / kBlockSize; i++)
    std::memcpy(&buffer[i * kBlockSize], block_at(first.value() + i).data(), kBlockSize);
}

void Image::write(dedup::PhysicalBlock first, std::span<const std::byte> buffer) {
  put_sectors(first.value() * kBlockSectors, buffer.size() / kSectorSize, buffer.data());
}

void Image::put_sectors(uint64_t first, uint64_t count, const std::byte* bytes) {
  for (uint64_t done = 0, part = 0; done < count; done += part) {
    const uint64_t number = (first + done) / kBlockSectors;
    const uint64_t within = (first + done) % kBlockSectors;
    part = std::min(count - done, kBlockSectors - within);
    auto block = std::make_shared<Block>(block_at(number));
    std::memcpy(&(*block)[within * kSectorSize],
                bytes != nullptr ? bytes + done * kSectorSize : junk().data(), part * kSectorSize);
    own_[number] = std::move(block);
  }
}

void Image::store(dedup::BlockDevice& disk, dedup::PhysicalBlock offset) const {
  for (const auto& [number, block] : flattened().own_) disk.write(offset + number, *block);
}

}  // namespace crash

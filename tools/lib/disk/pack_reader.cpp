// SPDX-License-Identifier: GPL-2.0-or-later
#include "disk/pack_reader.hpp"

#include <zstd.h>
#include <zstd_errors.h>

#include <new>

#include "base/error.hpp"

namespace dedup {

bool PackReader::load(uint64_t address) {
  if (pack_ == dd_pack_of(address)) return false;
  pack_ = dd_pack_of(address);
  places_ = 0;
  image_.resize(dd_pack_length(address));
  try {
    device_->read(PhysicalBlock(dd_pack_head(address)), std::as_writable_bytes(std::span(image_)));
    is_readable_ = true;
  } catch (const Error&) {
    is_readable_ = false;
  }
  fault_ = is_readable_ ? decompress() : "A pack cannot be read";
  return true;
}

const char* PackReader::decompress() {
  if (const char* fault = dd_pack_fault(image_.data(), pack_)) return fault;
  const auto& header = *reinterpret_cast<const dd_pack_header*>(image_.data());
  const auto frame =
      std::as_bytes(std::span(image_))
          .subspan(dd_pack_frame_offset(header.places), __le32_to_cpu(header.frame_bytes));
  content_.resize(header.places);
  const size_t wanted = content_.size() * kBlockSize;
  const size_t got = ZSTD_decompress(content_.data(), wanted, frame.data(), frame.size());
  // That is no reason to put a pack on record.
  if (ZSTD_getErrorCode(got) == ZSTD_error_memory_allocation) throw std::bad_alloc();
  if (got != wanted) return "A pack does not decompress";
  places_ = header.places;
  return nullptr;
}

const Block& PackReader::read(uint64_t address) {
  load(address);
  if (const Block* bytes = content(dd_pack_place(address))) return *bytes;
  throw Error(device_->name() + ", block " + std::to_string(dd_pack_head(address)) + ": " +
              (fault_ != nullptr ? fault_ : "A pack lacks a place that the map names"));
}

}  // namespace dedup

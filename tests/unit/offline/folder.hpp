// SPDX-License-Identifier: GPL-2.0-or-later
// Runs dedupctl in a folder of its own, on devices that are saved there as files.
#pragma once

#include <gtest/gtest.h>
#include <sys/wait.h>

#include <filesystem>
#include <fstream>
#include <nlohmann/json.hpp>
#include <sstream>

#include "image.hpp"

namespace dedup {

class Folder {
 protected:
  Folder() { std::filesystem::create_directory(folder_); }

  // Under its name, and over what the file has.
  void save_device(const SparseDevice& device) const {
    std::ofstream(path(device.name()), std::ios::app).close();
    std::filesystem::resize_file(path(device.name()), device.blocks() * kBlockSize);
    FileDevice file(path(device.name()), Access::kWrite);
    for (const auto& [block, bytes] : device.content) file.write(PhysicalBlock(block), bytes);
  }

  int dedupctl(const std::string& arguments) {
    const int status = std::system(
        ("cd '" + folder_ + "' && '" DEDUPCTL "' >output 2>errors " + arguments).c_str());
    output = text_of("output");
    errors = text_of("errors");
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
  }

  nlohmann::json json(int status, const std::string& arguments) {
    EXPECT_EQ(dedupctl(arguments + " --json"), status) << errors;
    return nlohmann::json::parse(output);
  }

  std::string path(const std::string& name) const { return folder_ + "/" + name; }

  std::string text_of(const std::string& name) const {
    std::ostringstream text;
    text << std::ifstream(path(name)).rdbuf();
    return text.str();
  }

  std::string output;
  std::string errors;

 private:
  Scratch scratch_;
  std::string folder_ = scratch_.fresh();
};

}  // namespace dedup

// SPDX-License-Identifier: GPL-2.0-or-later
#include "etcd_server.hpp"

#include <chrono>
#include <map>
#include <thread>

#include "base/error.hpp"

namespace dedup::sim {
namespace {

using Words = std::vector<std::string>;

Words operator+(Words words, const Words& more) {
  words.insert(words.end(), more.begin(), more.end());
  return words;
}

std::string fetched(const std::string& tool) {
  static std::map<std::string, std::string> paths;
  if (!paths.contains(tool)) {
    std::string output = run_command({FETCH_TOOL, tool}, true);
    output.pop_back();
    paths[tool] = output.substr(output.rfind('\n') + 1) + "/" + tool;
  }
  return paths[tool];
}

// In the words of etcd 3.4, or of later ones.
bool says_it_serves(const std::string& log) {
  return log.find("client requests on") != std::string::npos ||
         log.find("serving client traffic") != std::string::npos;
}

}  // namespace

Certificates::Certificates() {
  const Words request = {"openssl", "req",   "-x509", "-nodes",   "-newkey",
                         "ec",      "-days", "2",     "-pkeyopt", "ec_paramgen_curve:P-256"};
  run_command(request +
              Words{"-subj", "/O=authority", "-keyout", folder_ / "ca.key", "-out", authority()});
  run_command(request + Words{"-subj", "/CN=member", "-keyout", key(), "-out", certificate(), "-CA",
                              authority(), "-CAkey", folder_ / "ca.key", "-addext",
                              "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE",
                              "-addext", "extendedKeyUsage=serverAuth,clientAuth"});
}

EtcdServer::EtcdServer(Options options) : options_(std::move(options)) { start(); }

Words EtcdServer::identity() const {
  return {"--name=only", "--data-dir=" + folder_ / "data", "--initial-cluster=only=" + peer_.url(),
          "--initial-advertise-peer-urls=" + peer_.url()};
}

void EtcdServer::start() {
  using namespace std::chrono_literals;
  Words command =
      Words{fetched("etcd"), "--listen-peer-urls=" + peer_.url(), "--listen-client-urls=" + url(),
            "--advertise-client-urls=" + url(), "--enable-grpc-gateway"} +
      identity() + options_.flags;
  if (!options_.durable) {
    command =
        command + Words{"--unsafe-no-fsync", "--heartbeat-interval=5", "--election-timeout=25"};
  }
  if (const Certificates* tls = options_.tls) {
    command = command + Words{"--cert-file=" + tls->certificate(), "--key-file=" + tls->key(),
                              "--trusted-ca-file=" + tls->authority(), "--client-cert-auth"};
  }
  process_.emplace(command, folder_ / "log");
  const auto deadline = std::chrono::steady_clock::now() + 60s;
  while (!says_it_serves(read_text(folder_ / "log"))) {
    if (!process_->is_running() || std::chrono::steady_clock::now() > deadline) {
      throw Error("etcd did not start: " + read_text(folder_ / "log"));
    }
    std::this_thread::sleep_for(5ms);
  }
}

void EtcdServer::wipe() {
  kill();
  std::filesystem::remove_all(folder_ / "data");
  start();
}

std::string EtcdServer::control(const Words& arguments) const {
  return run_command(Words{fetched("etcdctl"), "--endpoints=" + url(), "--dial-timeout=60s",
                           "--command-timeout=60s"} +
                     arguments);
}

void EtcdServer::save(const std::string& name) const {
  control({"snapshot", "save", folder_ / (name + ".snapshot")});
}

void EtcdServer::restore(const std::string& name) {
  kill();
  std::filesystem::remove_all(folder_ / "data");
  control(Words{"snapshot", "restore", folder_ / (name + ".snapshot")} + identity());
  start();
}

}  // namespace dedup::sim

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
# mount(8) and umount(8) look for their helpers here, whatever the prefix.
SBINDIR ?= /sbin
DEMO ?= $(CURDIR)/target/demo
TARGET := $(or $(CARGO_TARGET_DIR),target)
RDFS := $(TARGET)/release/rdfs
QUICK := $(TARGET)/quick/rdfs

.PHONY: build quick deb test test-upgrade vagrant-test chaos simulate simulate-sabotage fuzz bench bench-scaling bench-snapshots bench-faults bench-gears bench-policies bench-spread lint demo demo-stop install uninstall
.NOTPARALLEL:

build:
	@scripts/prepare build
	cargo build --release --locked --bin rdfs

# Optimised, but without link-time optimisation, which takes minutes after any edit.
quick:
	@scripts/prepare build
	cargo build --profile quick --locked --bin rdfs

# RDFS_BINARY names a binary that is built already.
deb: $(if $(RDFS_BINARY),,build)
	@packaging/build "$(or $(RDFS_BINARY),$(RDFS))" "$(TARGET)/deb"

test:
	@scripts/test

# RDFS_RELEASE_1_BINARY names a debug build of release 1 that is built already.
test-upgrade:
	@old=$$(scripts/build-release-1) && RDFS_RELEASE_1_BINARY="$$old" scripts/test --test chaos -- --ignored upgrade::

# RDFS_PACKAGE names a package that is built already.
vagrant-test: $(if $(RDFS_PACKAGE),,deb)
	@vagrant/test vagrant $(STEPS)

chaos:
	@FAULTS="$(FAULTS)" KINDS="$(KINDS)" SEED="$(SEED)" scripts/test --test chaos -- --ignored --nocapture runs::

simulate:
	@SEED="$(SEED)" SEEDS="$(SEEDS)" FAULTS="$(FAULTS)" KINDS="$(KINDS)" TRACE="$(TRACE)" scripts/simulate

simulate-sabotage:
	@scripts/prepare build
	cargo test --locked --profile simulation --package rdfs-simulation --test seeds -- --include-ignored --nocapture --test-threads 1 is_caught

# ONLY names some of the targets in fuzz/targets.
fuzz:
	@scripts/fuzz "$(or $(SECONDS_EACH),600)" $(ONLY)

# RUNS is how often each system does the work. Both need root.
bench: $(if $(RDFS_TEST_BINARY),,build)
	@benches/yardstick/bench.py "$(or $(RDFS_TEST_BINARY),$(RDFS))" --out "$(TARGET)/bench" $(if $(RUNS),--runs $(RUNS))

bench-scaling bench-snapshots: $(if $(RDFS_TEST_BINARY),,build)
	@benches/yardstick/$(@:bench-%=%).py "$(or $(RDFS_TEST_BINARY),$(RDFS))" $(if $(ONLY),--only $(ONLY))

bench-faults bench-gears bench-policies bench-spread: $(if $(RDFS_TEST_BINARY),,build)
	@RDFS_TEST_BINARY="$(or $(RDFS_TEST_BINARY),$(abspath $(RDFS)))" scripts/test --bench $(@:bench-%=%)

lint:
	@scripts/lint

demo: quick
	@scripts/demo "$(QUICK)" "$(DEMO)"

demo-stop:
	@"$(QUICK)" local down "$(DEMO)/cluster"

# Root seldom has the user's toolchain, and would leave files in target/ that the user cannot replace.
install: $(if $(SUDO_USER),,build)
	@test -x "$(RDFS)" || { echo 'error: nothing is built; run `make build` without sudo first' >&2; exit 1; }
	install -D -m 755 "$(RDFS)" "$(DESTDIR)$(BINDIR)/rdfs"
	mkdir -p "$(DESTDIR)$(SBINDIR)"
	ln -sfn "$(BINDIR)/rdfs" "$(DESTDIR)$(SBINDIR)/mount.rdfs"
	ln -sfn "$(BINDIR)/rdfs" "$(DESTDIR)$(SBINDIR)/umount.fuse.rdfs"

uninstall:
	rm -f "$(DESTDIR)$(BINDIR)/rdfs" "$(DESTDIR)$(SBINDIR)/mount.rdfs" "$(DESTDIR)$(SBINDIR)/umount.fuse.rdfs"

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
# mount(8) looks for its helpers here, whatever the prefix.
SBINDIR ?= /sbin
DEMO ?= $(CURDIR)/target/demo
RDFS := $(or $(CARGO_TARGET_DIR),target)/release/rdfs

.PHONY: build test chaos bench-faults bench-gears lint demo demo-stop install uninstall
.NOTPARALLEL:

build:
	@scripts/prepare build
	cargo build --release --locked --bin rdfs

test:
	@scripts/test

chaos:
	@FAULTS="$(FAULTS)" SEED="$(SEED)" scripts/test --test chaos -- --ignored --nocapture

bench-faults bench-gears: $(if $(RDFS_TEST_BINARY),,build)
	@RDFS_TEST_BINARY="$(or $(RDFS_TEST_BINARY),$(abspath $(RDFS)))" scripts/test --bench $(@:bench-%=%)

lint:
	@scripts/lint

demo: build
	@scripts/demo "$(RDFS)" "$(DEMO)"

demo-stop:
	@"$(RDFS)" local down "$(DEMO)/cluster"

# Root seldom has the user's toolchain, and would leave files in target/ that the user cannot replace.
install: $(if $(SUDO_USER),,build)
	@test -x "$(RDFS)" || { echo 'error: nothing is built; run `make build` without sudo first' >&2; exit 1; }
	install -D -m 755 "$(RDFS)" "$(DESTDIR)$(BINDIR)/rdfs"
	mkdir -p "$(DESTDIR)$(SBINDIR)"
	ln -sfn "$(BINDIR)/rdfs" "$(DESTDIR)$(SBINDIR)/mount.rdfs"

uninstall:
	rm -f "$(DESTDIR)$(BINDIR)/rdfs" "$(DESTDIR)$(SBINDIR)/mount.rdfs"

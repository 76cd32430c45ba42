module github.com/mazzaroth-go/mazzaroth/benchmarks

go 1.26.0

require (
	github.com/mazzaroth-go/mazzaroth v0.0.0
	github.com/minio/sha256-simd v1.0.1
)

require (
	github.com/holiman/uint256 v1.3.2 // indirect
	github.com/klauspost/cpuid/v2 v2.4.2 // indirect
	github.com/oasisprotocol/curve25519-voi v0.0.0-20230904125328-1f23a7beb09a // indirect
	golang.org/x/crypto v0.60.0 // indirect
	golang.org/x/sys v0.50.0 // indirect
)

replace github.com/mazzaroth-go/mazzaroth => ../

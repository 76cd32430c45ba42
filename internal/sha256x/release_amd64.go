//go:build !purego && !darwin

package sha256x

func darwinRelease() string { return "" }

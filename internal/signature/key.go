package signature

import (
	"slices"

	"github.com/oasisprotocol/curve25519-voi/curve"
)

// smallOrder holds each y, without the sign of x, that encodes a point of small order.
var smallOrder = func() (ys [][32]byte) {
	for _, point := range curve.EIGHT_TORSION {
		ys = append(ys, withoutSign(*curve.NewCompressedEdwardsY().SetEdwardsPoint(point)))
	}
	// ZIP-215 also reads the field's prime as 0, and the next number as 1.
	for _, low := range []byte{0xed, 0xee} {
		y := withoutSign([32]byte(slices.Repeat([]byte{0xff}, 32)))
		y[0] = low
		ys = append(ys, y)
	}
	return ys
}()

func withoutSign(key [32]byte) [32]byte {
	key[31] &= 0x7f
	return key
}

// Forgeable reports whether anybody can sign for a public key, because it is a point
// of small order. It is cheap enough to ask of every signature.
func Forgeable(key *[32]byte) bool { return slices.Contains(smallOrder, withoutSign(*key)) }

// Derivable reports whether some secret has this public key: whether it is the one
// encoding of a point of prime order. One in 16 random strings is.
func Derivable(key *[32]byte) bool {
	encoded := curve.CompressedEdwardsY(*key)
	point, err := curve.NewEdwardsPoint().SetCompressedY(&encoded)
	return err == nil && encoded.IsCanonicalVartime() && point.IsTorsionFree() && !point.IsSmallOrder()
}

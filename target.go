package mazzaroth

import "github.com/holiman/uint256"

// A Target is a big-endian 256-bit number that a block's hash must be below.
// A larger target is easier. Its text form is 64 hex digits.
//
// No target in a valid header is below 2^128+1, so work stays under 2^128 and
// no sum of work can overflow.
type Target [32]byte

var hardestTarget = Target{15: 1, 31: 1}

// TargetFor returns the target that takes the given number of attempts to meet,
// on average. Zero and one give the easiest target there is.
func TargetFor(attempts uint64) Target {
	t := new(uint256.Int).SetAllOne()
	return t.Div(t, uint256.NewInt(max(attempts, 1))).Bytes32()
}

// Int returns the target as a new integer. For the way back, use Target(i.Bytes32()).
func (t Target) Int() *uint256.Int { return new(uint256.Int).SetBytes32(t[:]) }

// Work returns 2^256 / t, rounded down: the mean number of attempts that meet t.
// For targets 0 and 1, where that does not fit, it returns 2^256 - 1.
func (t Target) Work() *uint256.Int {
	target, work := t.Int(), new(uint256.Int)
	if target.LtUint64(2) {
		return work.SetAllOne()
	}
	// 2^256 / t = (2^256 - t) / t + 1.
	return work.AddUint64(work.Div(work.Neg(target), target), 1)
}

func (t Target) compare(other Target) int { return Hash(t).Compare(Hash(other)) }

func (t Target) metBy(hash Hash) bool { return hash.Compare(Hash(t)) < 0 }

// String returns 64 hex digits.
func (t Target) String() string { return Hash(t).String() }

// MarshalText returns 64 hex digits.
func (t Target) MarshalText() ([]byte, error) { return Hash(t).MarshalText() }

// UnmarshalText reads 64 hex digits. Anything else is an [ErrEncoding].
func (t *Target) UnmarshalText(text []byte) error { return (*Hash)(t).UnmarshalText(text) }

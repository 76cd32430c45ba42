package errs

import "errors"

// Offence marks what no honest peer does.
var Offence = errors.New("peer broke a rule")

import ca.uhn.fhir.context.FhirContext;
import ca.uhn.fhir.context.support.DefaultProfileValidationSupport;
import ca.uhn.fhir.validation.FhirValidator;
import ca.uhn.fhir.validation.ValidationOptions;
import java.nio.file.Files;
import java.nio.file.Path;
import org.hl7.fhir.common.hapi.validation.support.*;
import org.hl7.fhir.common.hapi.validation.validator.FhirInstanceValidator;

/** Validates each file against the vital-signs profile, offline. Prints FILE, SEVERITY and TEXT for each finding. */
public class ValidateFhir {
  public static void main(String[] files) throws Exception {
    FhirContext context = FhirContext.forR4();
    var support =
        new ValidationSupportChain(
            new DefaultProfileValidationSupport(context),
            new CommonCodeSystemsTerminologyService(context),
            new InMemoryTerminologyServerValidationSupport(context),
            new SnapshotGeneratingValidationSupport(context));
    FhirValidator validator = context.newValidator().registerValidatorModule(new FhirInstanceValidator(support));
    var options = new ValidationOptions().addProfile("http://hl7.org/fhir/StructureDefinition/vitalsigns");
    for (String file : files) {
      for (var finding : validator.validateWithResult(Files.readString(Path.of(file)), options).getMessages()) {
        System.out.println(file + "\t" + finding.getSeverity() + "\t" + finding.getMessage().replace('\n', ' '));
      }
    }
  }
}
